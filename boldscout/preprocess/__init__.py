"""Motion, slice timing, registration and smoothing."""

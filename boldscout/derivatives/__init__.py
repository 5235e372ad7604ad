"""Names, sidecars, atomic writing and saved models."""

"""Find and read a study."""

"""Scores and tests that show which findings can be believed."""

"""Differences between people in their systems, profiles or networks."""

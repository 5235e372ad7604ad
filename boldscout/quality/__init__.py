"""Checks of the data themselves: what is no measurement, what is a copy, and what was lost."""

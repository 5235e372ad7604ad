"""Simulated data with known truth, one module for each kind."""

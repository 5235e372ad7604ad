"""Figures of models and maps, for the reports and for users."""

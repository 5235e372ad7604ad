"""Anatomical names for what any analysis found in a template space."""

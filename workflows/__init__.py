"""Nipype graphs, and the steps they are made of."""

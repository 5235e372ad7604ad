"""Graphs of steps as Nipype workflows: running, caching and publishing them."""

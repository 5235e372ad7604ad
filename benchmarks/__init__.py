"""Benchmarks. Each module writes the page of the same name under docs/benchmarks/."""

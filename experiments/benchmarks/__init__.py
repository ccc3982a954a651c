"""Benchmarks: problems with a known truth, the runner, and what is made of its results."""

"""Tuning jobs on nonlinear machines that run other people's laws.

`machines` has the physics, `job` what a trial on one is, `listing` the ten jobs, `optima` the
search for their best gains, and `study` the benchmark.
"""

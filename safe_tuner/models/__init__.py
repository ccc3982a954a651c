"""Gaussian-process models of the metrics."""

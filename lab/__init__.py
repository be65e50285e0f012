"""Sweeps, figures, benchmarks, and a whole link on one machine."""

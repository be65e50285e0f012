"""Monte Carlo sweeps, plots and benchmarks."""

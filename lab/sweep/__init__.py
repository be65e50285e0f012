"""Monte Carlo sweeps of codes over error rates, and their files."""

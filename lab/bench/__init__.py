"""Benchmarks of the decoder, the link and key delivery."""

"""Quantum key expansion."""

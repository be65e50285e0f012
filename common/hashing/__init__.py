"""Toeplitz hashing for privacy amplification, and the carry-less products behind it."""

"""Syndrome decoders."""

"""Parity-check matrices in files, and loading a code by its name or its file."""

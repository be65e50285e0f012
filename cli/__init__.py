"""The qke command."""

"""The simulated quantum channel: its physics, and its service."""

"""The key store and the commit."""

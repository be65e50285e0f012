"""The guard against reused bits: what a store remembers of recordings and key files."""

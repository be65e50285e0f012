"""Recordings of raw or sifted key: readers, writers and fingerprints."""

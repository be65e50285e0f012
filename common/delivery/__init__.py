"""Handing key to applications, by ETSI GS QKD 014."""

"""Certificates, TLS, websockets and HTTP."""

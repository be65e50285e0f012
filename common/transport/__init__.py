"""TLS, websockets and HTTP."""

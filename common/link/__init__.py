"""TLS, framing and reconnecting."""

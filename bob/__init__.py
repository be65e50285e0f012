"""Bob: his side of the protocol, and his service."""

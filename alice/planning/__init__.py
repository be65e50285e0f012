"""When to start a round, and on what terms."""

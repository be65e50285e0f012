"""Key delivery, status and metrics."""

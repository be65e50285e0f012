"""Status, metrics, and the sum of a run's rounds."""

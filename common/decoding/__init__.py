"""Syndrome decoders, and the schedule of rate-adaptive reconciliation."""

"""Bounds and a policy from some posteriors, where all are too many to list."""

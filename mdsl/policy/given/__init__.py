"""Nodes that are made from values that a user brings."""

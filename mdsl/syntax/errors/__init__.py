"""Syntax errors: where each one is, how to word it, and where to parse on."""

"""Decisions as arrays, as methods find them and the check tests them."""

"""Backward induction over listed states."""

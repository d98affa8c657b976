"""Draws that decisions reveal: one program with a copy of the variables for each scenario."""

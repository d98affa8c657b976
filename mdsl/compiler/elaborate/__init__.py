"""Elaboration: one expression of the syntax tree to the core language. It starts in `elaborator`."""

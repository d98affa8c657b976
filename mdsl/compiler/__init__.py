"""Names, index sets and linearity; the syntax tree to the IR."""

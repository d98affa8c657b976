"""Finding the items of a model in its formulas, and a small model for each kind of item."""

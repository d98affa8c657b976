"""Files of other programs, as a model and its tables."""

"""A compiled model as a tree of node problems."""

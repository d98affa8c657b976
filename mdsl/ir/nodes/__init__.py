"""The tree, and the problem at each of its nodes."""

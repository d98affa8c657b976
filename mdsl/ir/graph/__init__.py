"""The tree with equal nodes and futures merged, and the cycles of one with no end."""

"""What to do at every node that the best decisions reach: to walk, tabulate, simulate and store."""

"""Items that share rows, planned one by one under prices on those rows."""

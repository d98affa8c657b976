"""Items that share rows: their values under prices on those rows, and the joint decisions that follow."""

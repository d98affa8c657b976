"""What solves again: comparisons, sweeps, replications, and why a model has no optimum."""

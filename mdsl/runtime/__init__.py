"""Where and for how long work runs: the clock, child processes, workers and clusters."""

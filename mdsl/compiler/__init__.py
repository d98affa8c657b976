"""Once per model: the syntax tree and its data to the core language. It starts in `pipeline`."""

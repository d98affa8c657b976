"""What a decision is worth: against the other first choices, against not adapting, and against foresight."""

"""Hidden state at size: what the method `points` and its policies share."""

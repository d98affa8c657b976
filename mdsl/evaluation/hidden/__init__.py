"""Models with hidden draws, whose nodes are beliefs."""

"""Core expressions to arrays, and the causes of those that are undefined."""

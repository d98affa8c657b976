"""What the methods share: solving many small programs at once."""

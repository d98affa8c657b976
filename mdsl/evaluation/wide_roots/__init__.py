"""What can be known of a root whose combinations or outcomes are too many to list."""

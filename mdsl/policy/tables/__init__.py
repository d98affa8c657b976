"""The nodes of a policy as arrays, columns and data frames."""

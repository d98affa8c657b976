"""The plain data under a result: the record of a solve, and a policy as arrays, tables and files."""

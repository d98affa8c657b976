"""What a user reads: solutions, policies, comparisons and reports."""

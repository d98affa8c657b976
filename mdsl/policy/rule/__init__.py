"""A policy as short tables from what matters to what to do."""

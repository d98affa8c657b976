"""The shadow prices of the root's constraints."""

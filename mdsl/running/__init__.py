"""Running policies on recorded or drawn paths."""

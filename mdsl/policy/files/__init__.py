"""Policy files: their tables and records, in four formats."""

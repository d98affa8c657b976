"""Results as people read them: text, notebook cells and the report."""

"""What `mdsl check` and `mdsl explain` show of a model, without solving it."""

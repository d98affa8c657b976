"""The extensive form: a tree, unfolded and written as one program."""

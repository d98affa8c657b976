"""From laws to the children of a node, and the random numbers behind samples."""

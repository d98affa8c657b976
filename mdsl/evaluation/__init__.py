"""Once per block of nodes: the core language to node problems and draws."""

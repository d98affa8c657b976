"""How the answer moves with each param."""

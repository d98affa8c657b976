"""Bundles and search, for a last stage with very many outcomes of independent draws."""

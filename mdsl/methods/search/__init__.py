"""Search among very many first choices."""

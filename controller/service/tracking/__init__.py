"""How each lease fares, by what its hosts report."""

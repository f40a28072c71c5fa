"""The best that could be done with every arrival known: `global`, and a bound on it."""

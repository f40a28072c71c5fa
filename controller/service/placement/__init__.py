"""Moving points when nodes, routes or the site change."""

"""The site, its routes and its budgets. Pure: no clock, file or socket."""

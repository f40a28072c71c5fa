"""Ways to choose hosts for a request. Each answer still has to pass the ledger."""

"""What is leased to whom: the ledger, each lease's record, tenants and site time."""

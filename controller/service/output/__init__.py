"""What leases produce: samples, files and logs, stored, paged and pruned."""

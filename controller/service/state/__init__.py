"""What the controller knows, in memory and on disk: leases, time, tenants, samples, events."""

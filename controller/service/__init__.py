"""The running controller: its store, its view of the fleet, and its broker."""

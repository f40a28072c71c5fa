"""From requests and changes of the network to decisions, for simulator and service alike."""

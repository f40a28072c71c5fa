"""Takes a real board down. Only an agent with a [sleep] table imports this, to save memory."""

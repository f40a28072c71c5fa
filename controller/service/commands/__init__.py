"""The commands that bring each node to what is booked for it."""

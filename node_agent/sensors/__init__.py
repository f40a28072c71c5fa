"""A node's sensors by name: where each is found, and how its readings reach the tasks."""

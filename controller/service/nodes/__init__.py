"""Hearing from the nodes, and steering them to what the books say."""

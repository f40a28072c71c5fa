"""The gateway's side: decides which requests run where, and keeps the nodes to it."""

"""Nodes that go down between check-ins: when each may go, and when it is due back."""

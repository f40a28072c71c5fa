"""Controller, broker and simulated nodes joined in one process."""

from node_agent.programs.vsn import Picture

__all__ = ["Picture"]

"""The agent that runs on each node. Pure Python, for 32-bit boards with little memory."""

__version__ = "0.3.0"  # of the whole distribution: the agent is installed without its metadata

"""The program on each node. Pure Python, for 32-bit boards with little memory."""

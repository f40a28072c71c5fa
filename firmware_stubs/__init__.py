"""Working stand-ins for the hardware under the agent."""

"""IEEE 802.15.4: serial drivers and the mesh, for agents and the bridge."""

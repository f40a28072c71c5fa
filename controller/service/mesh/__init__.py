"""The radio mesh as the controller runs it: links measured, nodes found, and one tree for all."""

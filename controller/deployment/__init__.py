"""What an operator copies to the gateway and to the boards."""

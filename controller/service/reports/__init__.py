"""Messages from nodes: checked, dated, and handed on."""

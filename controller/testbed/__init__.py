"""Controller, broker and simulated nodes joined in one process."""

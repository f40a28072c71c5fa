"""What an agent keeps on its card, so that a restart or a power cut loses little."""

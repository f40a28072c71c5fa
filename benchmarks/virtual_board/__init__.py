"""The deployment guide, followed on emulated 32-bit ARM boards."""

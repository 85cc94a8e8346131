"""The core for the `micro` coder."""

"""The `golomb` coder: the paper's, small enough for a sensor's hardware."""

"""The `range` coder: the default, which a sensor with a processor can afford."""

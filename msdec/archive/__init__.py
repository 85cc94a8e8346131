"""The batch pipeline, locally and on Ray."""

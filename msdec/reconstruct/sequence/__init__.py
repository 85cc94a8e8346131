"""Joining a frame, decoded alone, to the memory of those before it."""

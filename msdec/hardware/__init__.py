"""The encoder core, in Amaranth."""

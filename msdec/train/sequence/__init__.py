"""`msdec train sequence`: training the joiner on clips that are made from still pictures."""

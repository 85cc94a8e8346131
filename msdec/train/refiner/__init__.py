"""`msdec train refiner`: the network of `neural` or `neural-lite`, on crops of pictures."""

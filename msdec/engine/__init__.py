"""One `Engine` for each device: it plans, batches, tiles, transfers and recovers. Every caller decodes through it."""

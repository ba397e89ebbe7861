"""From arriving frames to closed windows: their order, their shape, backfills and records."""

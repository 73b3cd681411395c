"""A market's past by the venue's clock: its holes, and its recorded and backfilled rows together."""

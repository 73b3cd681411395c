"""Reading recorded data back: the book at any instant, replays, snapshots and bars."""

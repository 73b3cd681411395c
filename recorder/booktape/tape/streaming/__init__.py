"""`Tape.stream`: replays that are joined to the rows of running recorders."""

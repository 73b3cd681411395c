"""The life of a journal segment: it is appended to, played, built, rebuilt and verified."""

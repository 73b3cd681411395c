"""A simulated OX.FUN exchange that misbehaves on purpose, for the demo and for tests."""

"""The running recorder: every socket, clock and timer is in this package."""

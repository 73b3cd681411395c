"""What a recorder is asked to do, and how that is read from a file or the command line."""

"""One module per subcommand, named after it and defining `command`. Heavy imports go inside its function."""

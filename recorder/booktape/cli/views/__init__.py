"""How results are laid out on a terminal. A command imports its view only when it runs."""

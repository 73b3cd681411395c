"""The explorer: the page in `static/`, and what it asks the server."""

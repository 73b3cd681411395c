"""A running recorder as a service, and the commands that try one out."""

"""`booktape serve`: recorded books over HTTP, and replays over websocket. docs/serving.md has the routes."""

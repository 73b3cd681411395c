"""All that booktape shows over HTTP or as HTML."""

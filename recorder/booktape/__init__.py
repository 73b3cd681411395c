"""booktape records exchange market data, and never hands out a wrong book as a right one."""

from booktape_storage.errors import BooktapeError

__all__ = ["BooktapeError"]

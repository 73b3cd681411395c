"""The interface that venues are written against."""

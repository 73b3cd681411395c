"""Copies a range of time into a small data folder that stands alone."""

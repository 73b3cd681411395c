"""Runs recorded traffic through the same path as live traffic."""

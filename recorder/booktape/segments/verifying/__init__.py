"""Finds what is wrong in a root, and says how to put it right. It changes nothing."""

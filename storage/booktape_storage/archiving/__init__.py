"""Compacts closed days into another root, and prunes what is safely there."""

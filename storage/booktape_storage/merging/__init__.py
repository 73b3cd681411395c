"""Turns independent recordings of the same markets into one with fewer gaps."""

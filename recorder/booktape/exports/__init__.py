"""Writes recorded data in the formats of other tools. docs/reference/exports.md describes each."""

"""Writes recorded data in the formats of other tools. docs/backtesting.md describes each."""

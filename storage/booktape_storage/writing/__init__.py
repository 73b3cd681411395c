"""Turns rows into Parquet files."""

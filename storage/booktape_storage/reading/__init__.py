"""Finds and reads table files, in folders or on S3, and says which times can be trusted."""

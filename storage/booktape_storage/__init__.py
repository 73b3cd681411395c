"""The journal, the Parquet tables and their manifests. Knows no venue. Internal to booktape."""

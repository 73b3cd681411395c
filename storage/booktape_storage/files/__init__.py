"""Data folders and S3 roots: their layout, locks, durable writes and manifests."""

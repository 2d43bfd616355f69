"""A study on disk: a manifest, and Parquet parts. docs/scale.md specifies the format."""

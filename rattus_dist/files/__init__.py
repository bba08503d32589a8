"""Reading and writing Parquet, Delta and CSV."""

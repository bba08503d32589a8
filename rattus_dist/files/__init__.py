"""Reading Parquet, Delta and CSV, and writing whole files."""

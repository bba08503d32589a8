"""The tables that benchmarks and tests share."""

"""Rules, text, pictures and the report."""

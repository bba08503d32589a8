"""A model as rules, text and tables."""

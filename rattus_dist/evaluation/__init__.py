"""Judging a ranking or a policy on held-out rows, where the rows are."""

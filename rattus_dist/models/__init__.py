"""Fitted models as plain data: their interface, their file and their store."""

"""The scheduled job and its model store."""

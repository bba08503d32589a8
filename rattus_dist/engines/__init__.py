"""What an engine provides, what all three share, and the local one. None holds statistics."""

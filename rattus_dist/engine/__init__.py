"""What an engine provides, and the local one. Engines move data and hold no statistics."""

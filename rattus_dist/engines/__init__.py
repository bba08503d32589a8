"""What an engine provides, and the three engines. They move data and hold no statistics."""

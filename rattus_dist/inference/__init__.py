"""Effects, intervals and predictions."""

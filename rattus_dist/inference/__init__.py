"""Effects, variances and intervals."""

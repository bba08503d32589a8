"""From blocks to pruned trees, a depth at a time."""

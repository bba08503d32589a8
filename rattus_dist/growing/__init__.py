"""From blocks to pruned trees, a level at a time."""

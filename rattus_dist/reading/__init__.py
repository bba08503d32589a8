"""From a raw table to blocks: profile, bin and key."""

"""How long does it take on one machine? Run these with nothing else."""

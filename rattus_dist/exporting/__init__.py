"""Models in formats that other programs score."""

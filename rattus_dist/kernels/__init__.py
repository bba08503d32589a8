"""Compiled loops, and the arrays that they work on: blocks, cells, draws and trees."""

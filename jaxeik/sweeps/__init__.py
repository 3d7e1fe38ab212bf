"""Solving many caustics, media or parameter sets, in chunks and on many devices."""

"""Caustics: from a formula or from points, to the tables that the methods start from."""

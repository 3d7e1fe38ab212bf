"""Numerical tools that know nothing of optics."""

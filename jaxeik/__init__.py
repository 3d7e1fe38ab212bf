"""The complex eikonal and the evanescent wave in the shadow of a caustic."""

__version__ = "0.1.0"

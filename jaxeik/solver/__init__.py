"""From a caustic to its `Solution`: the choice of depth, the error budget and the saved file."""

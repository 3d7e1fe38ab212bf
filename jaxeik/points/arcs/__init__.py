"""The steps of `split_arcs`. Points are complex numbers, scaled to an RMS radius of about 1."""

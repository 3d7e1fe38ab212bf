"""From users' points to smooth arcs: order, split and fit, in NumPy on the host."""

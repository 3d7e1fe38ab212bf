"""From users' points to smooth arcs.

Points are complex numbers z = x + iy, centred and scaled to an RMS radius of 1, so every length
among the constants is a share of the curve's size. On the host, in NumPy's float64:

    polygon, bends                      what the bare points show: noise, spikes, corners, bends
    tour, chains, ordering, splitting   `split_arcs`
    series, regression, families, selection, validation, samples    the fit of a plain call

In JAX, for jit, vmap and grad:

    arc_model, ridge, gauss_newton, traced    the fit of one kind of curve, and its status
"""

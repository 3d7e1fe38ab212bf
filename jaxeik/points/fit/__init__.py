"""The steps of the fit to points. All but `curve` run on the host, in NumPy and float64."""

"""The command line's pictures. They use matplotlib's figures directly, never pyplot."""

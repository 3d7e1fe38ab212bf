"""Sources, Hamilton's equations, and the one loop that turns them into `RayPaths`."""

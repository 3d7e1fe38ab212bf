"""Real rays: from a source to its caustics, and the lit side of a caustic."""

"""The wave through a caustic, by the uniform expansion of Kravtsov and Ludwig."""

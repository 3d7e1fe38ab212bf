"""The ways to march from a caustic into its shadow: one file a method."""

"""The ways to an optimum."""

"""Drivers that see only a vector, a cost and a gradient."""

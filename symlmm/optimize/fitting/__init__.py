"""Least squares, and what the data say of the parameters."""

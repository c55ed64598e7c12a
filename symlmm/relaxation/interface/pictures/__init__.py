"""Figures and films of flows."""

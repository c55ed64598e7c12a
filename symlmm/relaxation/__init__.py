"""Relaxation systems: a model and a grid in, a semi-Lagrangian BDF solver out."""

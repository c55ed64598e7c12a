"""Optimal control of ODEs: a problem and a scheme in, compiled multistep sweeps out."""

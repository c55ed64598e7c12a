"""A step of a balance law by the relaxed scheme."""

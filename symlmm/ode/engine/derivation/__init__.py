"""From a problem and a scheme to the formulas that the templates print."""

"""A model and a scheme in; the formulas of a step and its adjoint, as C, out."""

"""Multiple shooting: the state at each knot is a variable, and Newton's method joins the pieces."""

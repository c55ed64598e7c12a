"""Linear multistep schemes and their analysis: patterns in, exact coefficients out. Pure SymPy."""

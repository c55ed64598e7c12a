"""A scheme in; its Lagrangian, both adjoints and their residuals out. Pure SymPy."""

"""SymPy expressions in, C text out. Nothing here runs a compiler."""

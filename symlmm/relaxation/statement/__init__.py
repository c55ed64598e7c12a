"""What the user states. SymPy and checks only."""

"""What a run may be judged by, and the derivatives of that."""

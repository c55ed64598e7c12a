"""What warns of a run that ends without an error, but cannot be trusted."""

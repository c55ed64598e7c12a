"""What the user calls. Arguments are checked here, once."""

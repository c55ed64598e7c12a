"""What both kinds of problem state: measurements and splines."""

"""What both kinds of problem state: tables, measurements and splines."""

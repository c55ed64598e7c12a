"""What a run does at each step, and how it is cut up for the machine."""

"""What a run is checked for, before and after, and how a fault is explained."""

"""A step of a relaxation system by a multistep scheme."""

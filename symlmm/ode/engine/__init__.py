"""What runs: the derivation, the mesh and the compiled sweeps. It trusts its inputs."""

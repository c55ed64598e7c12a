"""What runs: the derivation, the schedules and the compiled sweeps. It trusts its inputs."""

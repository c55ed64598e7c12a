"""Costs, misfits and limits over several runs, as functions of the unknowns."""

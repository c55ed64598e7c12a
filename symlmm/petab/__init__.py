"""PEtab problems and SBML models, as `ControlProblem`s. Nothing below this package knows either."""

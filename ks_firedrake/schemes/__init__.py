"""Discretisations: the abstract scheme, its two instances, the fluxes and the PETSc solvers."""

"""Linear solvers: the user's PETSc options, the presets, and the one place that chooses among those."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)

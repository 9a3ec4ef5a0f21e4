"""Time: which implicit problems make a step, how large it is, and whether it is accepted."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)

"""Space: where the fields live, and the residuals of their equations."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)

"""Space: where the fields live, and what passes between neighbouring volumes."""

import firedrake  # noqa: F401  (first, so that it hands the command line to PETSc)

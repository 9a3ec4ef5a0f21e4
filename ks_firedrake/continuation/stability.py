"""The eigenvalues that decide the stability of a solution."""

from dataclasses import dataclass

import numpy as np

# Above this condition number of the stable modes, the eigenvalues are in doubt.
_PARALLEL = 1e10

NEUTRAL = (
    "the eigenvalues do not settle the stability, since one has a real part of 0, up to round-off. "
    "The state is a bifurcation point, or moves too slowly to tell, or is one of a family. In a family, "
    "only a run shows which member the initial data lead to."
)
DOUBTFUL = (
    "round-off decides the eigenvalues, so they are not to be trusted. The usual causes are a fast flow, "
    "which makes the modes nearly parallel, and a term with an infinite slope. A run shows what happens."
)


@dataclass(frozen=True)
class Spectrum:
    """All unstable eigenvalues and some more, rightmost first."""

    values: np.ndarray
    #: A column for each: its mode, as a change of x.
    modes: np.ndarray
    #: The same, weighted and of length 1, so that products compare them.
    shapes: np.ndarray
    #: For each two, whether they are copies of a multiple one.
    copies: np.ndarray
    #: The condition number of the stable modes; infinite if their eigenvalues have no sure digit.
    condition: float
    #: For each eigenvalue, how far round-off, the solvers and the state's own error may have moved it.
    uncertainties: np.ndarray
    #: Whether a flow may amplify a disturbance by many digits before it decays as the eigenvalues say.
    is_convective: bool = False

    @property
    def is_doubtful(self) -> bool:
        """Whether the modes are so nearly parallel that round-off decides the values."""
        return self.condition > _PARALLEL

    @property
    def unstable(self) -> int:
        """How many have a real part above their uncertainty. They come first in `values`."""
        return int(np.count_nonzero(self.values.real > self.uncertainties))

    @property
    def neutral(self) -> int:
        """How many have a real part that cannot be told from 0."""
        return int(np.count_nonzero(np.abs(self.values.real) <= self.uncertainties))

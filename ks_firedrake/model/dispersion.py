"""The dispersion relation: the rates of small waves on a uniform state."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..errors import InputError
from ..tolerances import SAME
from .equations import Model
from .linear_terms import Coefficients, LinearTerms, transport_at
from .steady_state import slaved

#: The kinds of instability, by whether the growing mode varies in space and whether it oscillates in time.
STATIONARY, WAVE, UNIFORM, HOPF = "stationary", "wave", "uniform", "hopf"
# These cover lengths in any unit. Far from the model's own lengths, the rates level off or become round-off.
_WAVENUMBERS = np.logspace(-40, 40, 4001)
# The relative error of a matrix entry: about a hundred units in the last place.
_ENTRY_ERROR = 2e-14
# The relative change of each field that shows how strongly the matrix entries depend on it.
_NUDGE = 1e-6
# A search for maxima divides the gaps beside each of them at these fractions, at most so many times over.
_DIVISIONS, _MOST_ROUNDS = np.arange(1, 8) / 8, 14
# A round refines this many maxima at most, those that may reach highest. Round-off can make ever more.
_MOST_TOPS = 16
# Growth rates that agree to this fraction form a plateau.
_PLATEAU = 1e-7


@dataclass(frozen=True)
class Instability:
    """The wavenumbers that grow, and the fastest of them. Either may be 0 or infinite."""

    #: The lowest and the highest wavenumber of each range that grows.
    bands: list[tuple[float, float]]
    #: The wavenumber that grows fastest.
    fastest_wavenumber: float
    #: Its rate of growth.
    fastest_rate: float
    #: Its angular frequency, in radians per unit of time. It is 0 for a mode that grows in place.
    fastest_frequency: float = 0.0

    @property
    def kind(self) -> str:
        """The fastest mode's: "stationary" (as Turing's) or "wave"; at k = 0, "uniform" or "hopf"."""
        return kind_of(self.fastest_wavenumber, self.fastest_frequency)


def kind_of(wavenumber: float, frequency: float) -> str:
    """The kind of instability that a growing mode stands for."""
    if wavenumber:
        return WAVE if frequency else STATIONARY
    return HOPF if frequency else UNIFORM


class Dispersion:
    """The rates σ of the modes exp(σt + ikx) at one state: the eigenvalues of σ·tau·y = (J − ikA − k²T) y.

    :param inputs: a number for each of the terms' inputs.
    :raises InputError: if a coefficient is not finite there.
    """

    def __init__(self, model: Model, terms: LinearTerms, inputs: Mapping[str, float]) -> None:
        names = terms.names
        factors = 1 + _NUDGE * np.eye(len(names), len(names) + 1, 1)
        nudged = {name: inputs[name] * row for name, row in zip(names, factors)}
        nearby = terms.at({**inputs, **nudged})
        self._terms = Coefficients(*(values[0] for values in nearby))
        self._transforms = terms.transforms
        if not all(np.isfinite(part).all() for part in self._terms[:4]):
            raise InputError("the model is singular at its constant state")
        # An entry such as 1 − u at u = 1 inherits the round-off of the state, however small it is itself.
        self._sizes = [
            np.abs(matrices[0]) + np.nansum(np.abs(matrices - matrices[0]), axis=0) / _NUDGE
            for matrices in nearby[:4]
        ]
        self._tau = np.array([model.tau(name) for name in names])
        self._is_species = np.array([name in model.species for name in names])
        self._has_mean_zero = np.array(
            [name in model.signals and model.signals[name].mean_zero for name in names]
        )

    def growth_rate(self, wavenumber: float | np.ndarray) -> Any:
        """The largest real part among the rates of a small mode cos(wavenumber·x).

        :param wavenumber: a number or an array.
        :returns: a rate for each.
        """
        rates = self._eigenvalues(np.asarray(wavenumber, dtype=float))[0][..., 0].real
        return rates if rates.ndim else float(rates)

    def frequency(self, wavenumber: float | np.ndarray) -> Any:
        """The angular frequency of the mode that `growth_rate` describes, or 0 if it does not oscillate.

        :param wavenumber: a number or an array.
        :returns: a frequency for each, in radians per unit of time.
        """
        values, errors = self._eigenvalues(np.asarray(wavenumber, dtype=float))
        frequencies = np.abs(values[..., 0].imag)
        frequencies = np.where(frequencies > errors[..., 0], frequencies, 0.0)
        return frequencies if frequencies.ndim else float(frequencies)

    def leading(self, wavenumbers: np.ndarray) -> np.ndarray:
        """For each wavenumber, the rightmost σ whose real part is not round-off; or 0 if there is none."""
        return _leading(*self._eigenvalues(wavenumbers))

    def discrete_growth_rate(
        self,
        for_species: Any,
        for_signals: Any,
        overlap: Any,
        spacing: Any = 0.0,
        is_upwind: bool = False,
        wavenumber: Any = 0.0,
    ) -> Any:
        """The rate that a scheme gives a mode. The numbers may be arrays of one shape.

        :param for_species: k², as the species' graph sees the mode; `for_signals` likewise.
        :param overlap: the fraction of the mode that survives a move from one graph to the other.
        :param spacing: the h of the difference quotients for ∂x.
        :param is_upwind: whether a velocity carries the species by upwinding, which diffuses by |a|h/2.
        :param wavenumber: the mode's true k, at which a kernel's exact transform stands in for the scheme's.
        """
        for_species, for_signals, overlap, spacing = (
            np.asarray(part)[..., None, None] for part in (for_species, for_signals, overlap, spacing)
        )
        terms, squares = self._terms, np.where(self._is_species[:, None], for_species, for_signals)
        smearing = np.diag(np.abs(terms.velocities) * (self._is_species & is_upwind)) * spacing / 2
        # A further Laplacian acts on the graph of the field that it differentiates.
        transport = transport_at(terms.transport, np.where(self._is_species, for_species, for_signals))
        # A central difference sees sin(kh)/h where the second difference sees (2 sin(kh/2)/h)².
        sines = np.sqrt(np.maximum(squares * (1 - squares * spacing**2 / 4), 0))
        systems = terms.jacobian - 1j * sines * terms.advection - squares * (transport + smearing)
        systems = systems + self._transforms(wavenumber) * terms.sensed
        return self.rates_of(systems * np.where(self._is_species[:, None] == self._is_species, 1.0, overlap))

    def rates_of(self, systems: np.ndarray) -> Any:
        """The largest real part of σ, with each of these matrices in place of J − ikA − k²T."""
        return np.linalg.eigvals(slaved(systems, self._tau)).real.max(axis=-1)

    def drift(self, duration: float) -> np.ndarray:
        """How far the reactions move each field in this time, by a linearly implicit Euler step."""
        moves, change = ~self._has_mean_zero, np.zeros(len(self._tau))
        uniform = np.zeros(())
        matrix = np.diag(self._tau / duration) - self._terms.system(uniform, self._transforms(uniform)).real
        change[moves] = np.linalg.solve(matrix[np.ix_(moves, moves)], self._terms.reactions[moves])
        return change

    def _eigenvalues(self, wavenumbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each wavenumber all σ, rightmost first, and a bound on the error of each."""
        transforms, k = self._transforms(wavenumbers), np.abs(wavenumbers)[..., None, None]
        systems = self._terms.system(wavenumbers, transforms)
        # A signal of mean 0 has no uniform mode, so that mode is coupled to nothing.
        for index in np.flatnonzero(self._has_mean_zero):
            systems[wavenumbers == 0, index] = np.eye(len(self._tau))[index]
        sizes = (
            self._sizes[0]
            + k * self._sizes[1]
            + k**2 * transport_at(self._sizes[2], -(k**2))
            + abs(transforms) * self._sizes[3]
        )
        # With these signs, eliminating the elliptic signals adds up magnitudes where it would cancel terms.
        is_elliptic = self._tau == 0
        sizes = np.where(is_elliptic[:, None] & is_elliptic, np.abs(systems), sizes)
        sizes[..., is_elliptic, is_elliptic] *= -1
        values, errors = eigenvalues_with_errors(slaved(systems, self._tau), np.abs(slaved(sizes, self._tau)))
        order = np.argsort(-values.real, axis=-1)
        return np.take_along_axis(values, order, -1), np.take_along_axis(errors, order, -1)

    def scan(self, wavenumbers: np.ndarray, precision: float) -> tuple[np.ndarray, np.ndarray]:
        """These wavenumbers and more around each maximum of the growth rate, and the rates there.

        Every eigenvalue is searched, since a narrow band may lie beneath a slower mode at all samples. A
        wavenumber at which a rate has faded into its round-off says nothing, and is left out.

        :param wavenumbers: in ascending order.
        :param precision: to this fraction a positive maximum is found. Any other is searched until it is
            clearly negative.
        """
        values, errors = self._eigenvalues(wavenumbers)
        for _ in range(_MOST_ROUNDS):
            rates = values.real
            before, after = rates[1:-1] - rates[:-2], rates[1:-1] - rates[2:]
            # A smooth maximum exceeds the best sample by less than that sample exceeds its neighbours.
            enough = np.maximum(np.maximum(-rates, precision * rates), errors)[1:-1]
            is_top = (before >= 0) & (after >= 0) & (before + after > enough)
            reach = np.where(is_top, rates[1:-1] + before + after, -np.inf).max(axis=1)
            tops = np.argsort(-reach, kind="stable")[: min(is_top.any(axis=1).sum(), _MOST_TOPS)]
            if not len(tops):
                break
            gaps = np.union1d(tops, tops + 1)
            added = (wavenumbers[gaps, None] + np.diff(wavenumbers)[gaps, None] * _DIVISIONS).ravel()
            wavenumbers, order = np.unique(np.append(wavenumbers, added), return_index=True)
            values, errors = (
                np.vstack(pair)[order] for pair in zip((values, errors), self._eigenvalues(added))
            )
        leading, faded = _leading(values, errors).real, np.sum(np.abs(values.real) <= errors, axis=-1)
        is_clear = (leading > 0) | (faded == faded.min())  # a field that never changes has 0 at all of them
        return wavenumbers[is_clear], leading[is_clear]

    def instability(self) -> Instability | None:
        """Which modes grow, on an infinite domain.

        :returns: None if none does; otherwise an :class:`Instability`.
        """
        wavenumbers, rates = self.scan(_WAVENUMBERS, precision=0.0)
        if not np.any(rates > 0):
            return None
        edges = [self._edge(*wavenumbers[index : index + 2]) for index in np.flatnonzero(np.diff(rates > 0))]
        if rates[0] > 0:
            edges.insert(0, 0.0)
        if rates[-1] > 0:
            edges.append(np.inf)
        top = int(np.argmax(rates))
        fastest = float(wavenumbers[top])
        frequency = self.frequency(fastest)
        for end, limit in ((-1, np.inf), (0, 0.0)):
            if rates[end] >= (1 - _PLATEAU) * rates[top]:
                fastest = limit
        return Instability(list(zip(edges[::2], edges[1::2])), fastest, float(rates[top]), frequency)

    def _edge(self, low: float, high: float) -> float:
        """The wavenumber between these two at which modes begin or cease to grow."""
        return scipy.optimize.bisect(
            lambda k: 1 if self.leading(np.array(k)).real > 0 else -1, low, high, xtol=SAME * low, maxiter=400
        )


def _leading(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    is_clear = np.abs(values.real) > errors
    return np.take_along_axis(values * is_clear, is_clear.argmax(axis=-1)[..., None], -1)[..., 0]


@np.errstate(all="ignore")  # the eigenvectors of a defective matrix have no inverse
def eigenvalues_with_errors(matrices: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of each matrix and bounds on their errors, for entries made of terms of these sizes.

    LAPACK's error is relative to the largest eigenvalue, which would hide a slow mode beside a fast one. The
    two-sided Rayleigh quotient with the eigenvectors x and y has the error |y|·sizes·|x|·ε instead.
    """
    values, right = np.linalg.eig(matrices)
    errors = _ENTRY_ERROR * np.abs(np.linalg.eigvals(sizes)).max(axis=-1, keepdims=True)
    identity = np.eye(values.shape[-1])
    is_regular = np.abs(np.linalg.det(right)) > 0
    left = np.linalg.inv(np.where(is_regular[..., None, None], right, identity))
    projected = left @ matrices @ right
    refined = np.diagonal(projected, axis1=-2, axis2=-1)
    own = _ENTRY_ERROR * np.diagonal(np.abs(left) @ sizes @ np.abs(right), axis1=-2, axis2=-1)
    # What the inexact eigenvectors leave off the diagonal shifts each eigenvalue at second order.
    couplings = np.abs(projected * projected.swapaxes(-1, -2)) * (1 - identity)
    gaps = np.abs(refined[..., None] - refined[..., None, :])
    own = own + 2 * np.fmin(couplings / gaps, np.sqrt(couplings)).sum(axis=-1)
    own = own + np.abs(refined) * np.abs(np.diagonal(left @ right, axis1=-2, axis2=-1) - 1)
    is_better = is_regular[..., None] & (own < errors)
    return np.where(is_better, refined, values), np.where(is_better, own, errors)

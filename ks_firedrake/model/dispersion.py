"""The dispersion relation: the rates of small waves on a uniform state."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..errors import InputError
from ..expressions import Expr, Program, derivative, names_in, substitute, symbol
from ..tolerances import ALMOST_ZERO, SAME
from .derived import Convolution, Gradient
from .equations import Model
from .steady_state import slaved

#: The kinds of instability, by whether the growing mode varies in space and whether it oscillates in time.
STATIONARY, WAVE, UNIFORM, HOPF = "stationary", "wave", "uniform", "hopf"
# These cover lengths in any unit. Far from the model's own lengths, the rates level off or become round-off.
_WAVENUMBERS = np.logspace(-40, 40, 4001)
# The relative error of a matrix entry: about a hundred units in the last place.
_ENTRY_ERROR = 2e-14
# The relative change of each field that shows how strongly the matrix entries depend on it.
_NUDGE = 1e-6
# A term such as tanh(|∇v|)/|∇v| has only a limit where v is flat, so it is evaluated at two faint gradients.
_FAINT_GRADIENTS, _HAS_LIMIT = (1e-100, -1e-90), {"rtol": 1e-9, "atol": 1e-50}
# Each round of the search for a maximum samples its bracket at these fractions, and narrows it eightfold.
_BRACKET = np.linspace(0, 1, 17)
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


class LinearTerms:
    """A model's reactions R, their Jacobian J and its transport coefficients T, ready to be evaluated.

    :raises InputError: if the model has a term whose effect on a wave is not of the form J − k² T.
    """

    def __init__(self, model: Model) -> None:
        for name, equation in model.equations.items():
            if equation.velocity:
                raise InputError(f"{name} is carried by a velocity")
            if model.derived.holds(equation.terms.get("growth", equation.terms.get("production")), Gradient):
                raise InputError(f"the reaction of {name} holds a gradient")
        if any(isinstance(quantity, Convolution) for quantity in model.derived.values()):
            raise InputError("the model has a kernel")
        self.names = names = model.field_names
        reactions = [equation.reaction for equation in model.equations.values()]
        terms = [derivative(reaction, column) for reaction in reactions for column in names]
        terms += [_transport(model, row, column) for row in names for column in names] + reactions
        self._program = Program(terms)
        needed = set().union(*(names_in(term) for term in terms if isinstance(term, Expr)))
        self._gradients = [name for name in needed if isinstance(model.derived.get(name), Gradient)]
        #: The names whose values the terms need: the fields, and any coordinates, t or integrals.
        self.inputs = sorted(needed.union(names).difference(self._gradients))

    def at(self, inputs: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """J, T and R where the fields are flat. Arrays of inputs give leading axes.

        :raises InputError: if a term has no limit there.
        """
        shape, count = np.broadcast_shapes(*map(np.shape, inputs.values())), len(self.names)
        tables = []
        for gradient in _FAINT_GRADIENTS[: 2 if self._gradients else 1]:
            values = self._program.run({**inputs, **dict.fromkeys(self._gradients, gradient)})
            tables.append(np.stack([value + np.zeros(shape) for value in values], axis=-1))
        if self._gradients and not np.allclose(tables[0], tables[1], equal_nan=True, **_HAS_LIMIT):
            raise InputError("a term has no limit where the fields are flat")
        rows = tables[0].reshape(*shape, -1, count)
        return rows[..., :count, :], rows[..., count:-1, :], rows[..., -1, :]


def _transport(model: Model, row: str, column: str) -> Expr:
    """The coefficient of Δ(column) in the equation of `row`."""
    if row in model.signals:
        return model.signals[row].diffusion if row == column else 0
    species = model.species[row]
    if row == column:
        # A diffusion M·F'' that follows from a potential is 0·∞ where the species has died out.
        return substitute(species.terms["diffusion"], {row: symbol(row) + ALMOST_ZERO})
    return -species.terms["mobility"] * species.terms.get(f"sensitivity.{column}", 0)


class Dispersion:
    """The rates σ of the modes exp(σt) cos(kx) at one state: the eigenvalues of σ·tau·y = (J − k² T) y.

    :param inputs: a number for each of the terms' inputs.
    :raises InputError: if J or T is not finite there.
    """

    def __init__(self, model: Model, terms: LinearTerms, inputs: Mapping[str, float]) -> None:
        names = model.field_names
        factors = 1 + _NUDGE * np.eye(len(names), len(names) + 1, 1)
        nudged = {name: inputs[name] * row for name, row in zip(names, factors)}
        jacobians, transports, reactions = terms.at({**inputs, **nudged})
        self._jacobian, self._transport, self._reactions = jacobians[0], transports[0], reactions[0]
        if not np.isfinite([self._jacobian, self._transport]).all():
            raise InputError("the model is singular at its constant state")
        # An entry such as 1 − u at u = 1 inherits the round-off of the state, however small it is itself.
        self._jacobian_sizes, self._transport_sizes = (
            np.abs(matrices[0]) + np.nansum(np.abs(matrices - matrices[0]), axis=0) / _NUDGE
            for matrices in (jacobians, transports)
        )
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

    def discrete_growth_rate(self, for_species: Any, for_signals: Any, overlap: Any) -> Any:
        """The rate that a scheme gives a mode. The arguments may be arrays of one shape.

        :param for_species: k², as the species' graph sees the mode; `for_signals` likewise.
        :param overlap: the fraction of the mode that survives a move from one graph to the other.
        """
        for_species, for_signals, overlap = (
            np.asarray(part)[..., None, None] for part in (for_species, for_signals, overlap)
        )
        squares = np.where(self._is_species[:, None], for_species, for_signals)
        fractions = np.where(self._is_species[:, None] == self._is_species, 1.0, overlap)
        return self.rates_of(fractions * (self._jacobian - squares * self._transport))

    def rates_of(self, systems: np.ndarray) -> Any:
        """The largest real part of σ, with each of these matrices in place of J − k² T."""
        return np.linalg.eigvals(slaved(systems, self._tau)).real.max(axis=-1)

    def drift(self, duration: float) -> np.ndarray:
        """How far the reactions move each field in this time, by a linearly implicit Euler step."""
        moves, change = ~self._has_mean_zero, np.zeros(len(self._tau))
        matrix = np.diag(self._tau / duration) - self._jacobian
        change[moves] = np.linalg.solve(matrix[np.ix_(moves, moves)], self._reactions[moves])
        return change

    def _eigenvalues(self, wavenumbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each wavenumber all σ, rightmost first, and a bound on the error of each."""
        squares = wavenumbers[..., None, None] ** 2
        systems = self._jacobian - squares * self._transport
        # A signal of mean 0 has no uniform mode, so that mode is coupled to nothing.
        for index in np.flatnonzero(self._has_mean_zero):
            systems[wavenumbers == 0, index] = np.eye(len(self._tau))[index]
        sizes = self._jacobian_sizes + squares * self._transport_sizes
        # With these signs, eliminating the elliptic signals adds up magnitudes where it would cancel terms.
        is_elliptic = self._tau == 0
        sizes = np.where(is_elliptic[:, None] & is_elliptic, np.abs(systems), sizes)
        sizes[..., is_elliptic, is_elliptic] *= -1
        values, errors = _with_errors(slaved(systems, self._tau), np.abs(slaved(sizes, self._tau)))
        order = np.argsort(-values.real, axis=-1)
        return np.take_along_axis(values, order, -1), np.take_along_axis(errors, order, -1)

    def maxima(self, wavenumbers: np.ndarray, rounds: int) -> np.ndarray:
        """The wavenumbers between these sorted samples at which a rate has a maximum that may be positive.

        Every eigenvalue is searched, since a narrow band may lie beneath a slower mode at all samples.

        :param rounds: each makes the result eight times more precise.
        """
        values, errors = self._eigenvalues(wavenumbers)
        rates = values.real
        before, after = rates[1:-1] - rates[:-2], rates[1:-1] - rates[2:]
        # A smooth maximum exceeds the best sample by less than that sample exceeds its lower neighbour.
        is_top = (before >= 0) & (after >= 0) & (before + after > np.maximum(-rates, errors)[1:-1])
        places, branches = np.nonzero(is_top)
        low, high, rows = wavenumbers[places], wavenumbers[places + 2], np.arange(len(places))
        for _ in range(rounds if len(places) else 0):
            samples = low[:, None] + (high - low)[:, None] * _BRACKET
            best = self._eigenvalues(samples)[0].real[rows, 1:-1, branches].argmax(axis=1)
            low, high = samples[rows, best], samples[rows, best + 2]
        return (low + high) / 2

    def instability(self) -> Instability | None:
        """Which modes grow, on an infinite domain.

        :returns: None if none does; otherwise an :class:`Instability`.
        """
        wavenumbers = np.union1d(_WAVENUMBERS, self.maxima(_WAVENUMBERS, rounds=8))
        values, errors = self._eigenvalues(wavenumbers)
        rates, unclear = _leading(values, errors).real, np.sum(np.abs(values.real) <= errors, axis=-1)
        if not np.any(rates > 0):
            return None
        # Where a rate has faded into its round-off, the sample takes the verdict of its neighbours.
        is_clear = (rates > 0) | (unclear == unclear.min())
        wavenumbers, rates = wavenumbers[is_clear], rates[is_clear]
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
def _with_errors(matrices: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of each matrix and bounds on their errors, for entries made of terms of these sizes.

    LAPACK's error is relative to the largest eigenvalue, which would hide a slow mode beside a fast one. The
    two-sided Rayleigh quotient with the eigenvectors x and y has the error |y|·sizes·|x|·ε instead.
    """
    values, right = np.linalg.eig(matrices)
    bound = _ENTRY_ERROR * np.abs(np.linalg.eigvals(sizes)).max(axis=-1, keepdims=True)
    errors = np.broadcast_to(bound, values.shape)
    # Columns and rows are scaled for the determinant, since the fields may have any units.
    scaled = right / np.abs(right).max(axis=-1, keepdims=True)
    is_regular = np.abs(np.linalg.det(scaled / np.abs(scaled).max(axis=-2, keepdims=True))) > SAME
    with suppress(np.linalg.LinAlgError):
        left = np.linalg.inv(np.where(is_regular[..., None, None], right, np.eye(values.shape[-1])))
        projected = left @ matrices @ right
        refined = np.diagonal(projected, axis1=-2, axis2=-1)
        own = _ENTRY_ERROR * np.diagonal(np.abs(left) @ sizes @ np.abs(right), axis1=-2, axis2=-1)
        # What the inexact eigenvectors leave off the diagonal shifts each eigenvalue at second order.
        couplings = np.abs(projected * projected.swapaxes(-1, -2)) * (1 - np.eye(values.shape[-1]))
        gaps = np.abs(refined[..., None] - refined[..., None, :])
        own = own + 2 * np.fmin(couplings / gaps, np.sqrt(couplings)).sum(axis=-1)
        is_better = is_regular[..., None] & (own < errors)
        values, errors = np.where(is_better, refined, values), np.where(is_better, own, errors)
    return values, errors

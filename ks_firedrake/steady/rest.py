"""Whether a run has come to rest: how far its fields are from a steady state, and whether that is stable."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import InputError, SolverError
from ..model.fluid import PRESSURE, SPEED, VELOCITY
from ..system.interface_notes import obstacle_reached
from ..system.state import State
from ..system.system import System
from ..tolerances import ALMOST_ZERO, NEARLY_SAME, SAME
from .equations import SteadyEquations
from .linearisation import Linearisation
from .newton import Steps, solve
from .regrowth import regrowing_field
from .remarks import unresolved_state
from .spectrum import spectrum

#: Fields within this fraction of a steady state have arrived there.
ARRIVED = 1e-6
_MOST_ITERATIONS = 20


@dataclass(frozen=True)
class Rest:
    """The steady state nearest to some fields. Only the distance is known of one that is far away."""

    #: The largest difference, as a share of the field; or for one that dies out, of its largest size so far.
    distance: float
    #: Whether small disturbances are known to die away. If not, `doubt` says why.
    is_stable: bool = False
    doubt: str = ""
    #: The fields that are 0 there.
    absent: frozenset[str] = frozenset()
    is_uniform: bool = False
    #: A field whose detail the mesh cannot follow, and the place.
    unresolved: str | None = None
    #: Whether the search failed, so that the distance is unknown. It is then infinite, and `doubt` says why.
    gave_up: bool = False


def nearest_rest(system: System, state: State, t: float, largest: Mapping[str, float], within: float) -> Rest:
    """It changes nothing in the system, and takes a model that depends on t as it is now.

    :param largest: each field's largest size so far.
    :param within: the distance beyond which no more is asked.
    :raises InputError: if the eigenvalues cannot be had for such a model, or for so many unknowns.
    """
    # What a sink leaves of a field that it has emptied is no state to linearise at.
    emptied = []
    for name, field in state.items():
        has_sink = name in state.ramps or 0 in system.limits.pushes(name)
        if field.magnitude <= (SAME if has_sink else ALMOST_ZERO) * largest.get(name, 0.0):
            emptied.append(name)
    state = state.replaced({name: 0 * state[name].values for name in emptied})
    equations = SteadyEquations(system, state, t, is_frozen=True)
    try:
        with np.errstate(all="ignore"):
            return _nearest_rest(equations, largest, within)
    except SolverError as error:
        return Rest(np.inf, doubt=f"the search for a steady state gave up: {error}", gave_up=True)


def _nearest_rest(equations: SteadyEquations, largest: Mapping[str, float], within: float) -> Rest:
    system, start, names = equations.system, equations.start, list(equations.parts)
    # An elliptic signal and the pressure only mirror the other fields.
    counts = np.array([name != PRESSURE and name not in system.scheme.model.elliptic for name in names])
    first = Steps(equations, start, None)
    so_far = [largest.get(SPEED if name == VELOCITY else name, 0.0) for name in names]
    sizes = np.maximum(so_far, first.linear.field_scales)
    change = first.correction(start, first.linear.rate)
    estimate = (equations.largest(change) / sizes)[counts].max()
    del first  # its factorisation is large
    if not np.isfinite(estimate):
        raise SolverError("the linearised equations are singular")
    if estimate > 2 * within:
        return Rest(float(estimate))

    point, _, steps = solve(equations, equations.moved(start, change), None, _MOST_ITERATIONS)
    linear, scales = steps.linear, equations.largest(point)
    del steps
    is_absent = linear.is_zero | (scales <= NEARLY_SAME * equations.largest(start))
    scales = np.where(is_absent, sizes, scales)
    distance = float((equations.largest(point - start) / scales)[counts].max())
    if distance > within:
        return Rest(distance)

    if name := _still_counting(equations, point, linear.is_counter):
        return Rest(distance, doubt=f"the other fields are at rest, but {name} keeps changing")
    limit, absent = equations.state(point), frozenset(np.compress(is_absent, names).tolist())
    is_flat = [np.ptp(field.span) <= ARRIVED * scale for field, scale in zip(limit.values(), scales)]
    if name := regrowing_field(linear, point, is_absent):
        return Rest(distance, doubt=f"{name} is low, but may grow back from its present level")
    doubt = _doubt(linear, may_be_neutral=distance <= ARRIVED or absent.issuperset(system.species or names))
    for name in system.scheme.model.multipliers if doubt else ():
        if obstacle_reached(system.scheme, limit, name) is not None:
            doubt = f"{name} tends to its bound everywhere, where no eigenvalue decides whether it stays"
    return Rest(distance, not doubt, doubt, absent, all(is_flat), unresolved_state(equations, point, scales))


def _still_counting(equations: SteadyEquations, point: np.ndarray, is_counter: np.ndarray) -> str | None:
    """A field that nothing depends on, and whose rate does not vanish as the others come to rest."""
    if not is_counter.any():
        return None
    now, at_rest, nearby = map(
        equations.rate,
        (equations.start, point, equations.moved(point, np.append(NEARLY_SAME * point[:-1], 0))),
    )
    noise = np.maximum(ARRIVED * equations.largest(now), equations.largest(nearby - at_rest))
    return next(
        iter(np.compress(is_counter & (equations.largest(at_rest) > noise), list(equations.parts))), None
    )


def _doubt(linear: Linearisation, may_be_neutral: bool) -> str:
    """Why the state may not last, if there is a reason."""
    try:
        found = spectrum(linear, stable=2)
    except SolverError as error:
        raise InputError(str(error)) from None
    if found.is_doubtful:
        return "the fields are near a steady state whose eigenvalues are lost in round-off"
    if found.unstable:
        rate = found.values[0].real
        return (
            f"the fields are near a steady state that is unstable: a disturbance grows at the rate {rate:.3g}"
        )
    # An undamped oscillation never comes to rest, unless long steps have damped it.
    oscillates = np.any((np.abs(found.values.real) <= found.uncertainties) & (found.values.imag != 0))
    if oscillates or (found.neutral and not may_be_neutral):
        return "the fields are near a steady state that is neither stable nor unstable"
    return ""

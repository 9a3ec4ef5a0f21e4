"""Decides whether a run has settled for good: at a stable steady state, or by extinction."""

import numpy as np

from ..errors import InputError, SolverError
from ..simulation.simulation import Simulation
from ..steady.rest import ARRIVED, Rest, nearest_rest
from ..system.missed_instability import missed_instability
from .future import declines_for_good, extreme_times
from .outcome_record import EXTINCT, STEADY, UNIFORM, UNSETTLED, Outcome
from .stability import stability_verdict

#: Fields within this fraction of a stable state have settled there.
NEAR = 1e-3
# By dimension, the unknowns up to which the eigenvalues take less than about a minute.
_MOST_UNKNOWNS = {1: 2_000_000, 2: 300_000, 3: 30_000}
# Above this many unknowns, a uniform state is judged by linear theory where it can be, to save the memory.
_LARGE = 20_000
# The state is examined at no more than this many later times, since each takes a factorisation.
_MOST_TIMES = 12


def settled_outcome(simulation: Simulation, eigenvalues: bool) -> Outcome | None:
    """The outcome of a run that is near a steady state or has lost its species; None for any other run.

    It is "unsettled", with the reason, unless that state is known to last.

    :param eigenvalues: whether the Jacobian may be factorised.
    """
    # Once the species are gone, it does not matter how far the signals are from rest.
    state, scales = simulation.past.state, simulation.memory.sizes(simulation.past.state)
    has_faded = all(state[name].magnitude <= ARRIVED * scales[name] for name in populations(simulation))
    depends_on_time = "t" in simulation.scheme.model.arguments
    if depends_on_time and declines_for_good(simulation, NEAR):
        return Outcome(EXTINCT)
    if not has_faded and simulation.pace > 1:
        return None
    within = np.inf if has_faded else NEAR
    found = _outcome_at(simulation, simulation.t, within, eigenvalues)
    # Under an algebraic decay, as by −u², the empty state has the eigenvalue 0 and Newton's method crawls.
    is_open = found is None or found.outcome == UNSETTLED
    if has_faded and is_open and declines_for_good(simulation, NEAR, strictly=False):
        return Outcome(EXTINCT)
    if not depends_on_time or found is None or found.outcome == UNSETTLED:
        return found

    # The model as it is at this moment says nothing of the next summer, or of the end of a therapy.
    words = "the species have all but died out" if found.outcome == EXTINCT else "the fields are at rest"
    times = extreme_times(simulation)
    for t in times[:_MOST_TIMES]:
        later = _outcome_at(simulation, t, within, eigenvalues)
        if later is None or later.outcome != found.outcome:
            remark = f"{words} for now, but the model depends on t, and its later terms may change that"
            follows_a_drive = found.outcome != EXTINCT and simulation.pace > NEAR
            return None if follows_a_drive else Outcome(UNSETTLED, remark=remark)
    if len(times) > _MOST_TIMES:
        return Outcome(UNSETTLED, remark=f"{words} for now, but the model varies in too many ways to tell")
    return found


def populations(simulation: Simulation) -> list[str]:
    """The fields that can become extinct."""
    return simulation.system.species or list(simulation.system.balances)


def _outcome_at(simulation: Simulation, t: float, within: float, eigenvalues: bool) -> Outcome | None:
    """The outcome of the present fields, if the model stayed as it is at the time `t`."""
    rest = simulation.arrival or _nearest_rest(simulation, t, within, eigenvalues)
    is_extinct = rest.is_stable and rest.absent.issuperset(populations(simulation))
    if rest.gave_up and simulation.pace <= NEAR:
        return Outcome(UNSETTLED, remark=f"the fields hardly change, but {rest.doubt}")
    if rest.distance > NEAR and not is_extinct:
        return None
    if not rest.is_stable:
        return Outcome(UNSETTLED, remark=rest.doubt)
    # The eigenvalues are the mesh's. The dispersion relation knows the modes that the mesh cannot hold.
    if missed_instability(simulation.system, simulation.past.state, t):
        return Outcome(UNSETTLED, remark="the fields are at rest only because the mesh misses an instability")
    if is_extinct:
        return Outcome(EXTINCT)
    remark = rest.unresolved and f"the mesh is too coarse for {rest.unresolved}"
    return Outcome(UNIFORM if rest.is_uniform else STEADY, remark=remark)


def _nearest_rest(simulation: Simulation, t: float, within: float, eigenvalues: bool) -> Rest:
    """By Newton's method and the eigenvalues where those are affordable, and otherwise by linear theory."""
    unknowns = simulation.system.size
    if unknowns > _LARGE and (rest := _uniform_by_theory(simulation)):
        return rest
    if not eigenvalues:
        obstacle = "output.eigenvalues is false"
    elif unknowns > _MOST_UNKNOWNS[simulation.scheme.signal_graph.dimension]:
        obstacle = f"{unknowns} unknowns are too many. `ks-firedrake steady` has no such limit"
    else:
        try:
            state = simulation.past.state
            return nearest_rest(simulation.system, state, t, simulation.memory.sizes(state), within)
        except (InputError, SolverError, MemoryError) as error:
            obstacle = str(error).rstrip(".")
    distance = 0.0 if simulation.pace < NEAR else np.inf
    doubt = f"the stability of this state was not computed: {obstacle}"
    return _uniform_by_theory(simulation) or Rest(distance, doubt=doubt)


def _uniform_by_theory(simulation: Simulation) -> Rest | None:
    """The constant state near the fields, if linear theory calls it stable on this domain."""
    state, model = simulation.past.state, simulation.scheme.model
    sizes = simulation.memory.sizes(state)
    moving = [name for name in model.field_names if name not in model.elliptic]
    if any(np.ptp(state[name].span) > 2 * NEAR * sizes[name] for name in moving):
        return None
    theory = stability_verdict(simulation)
    if theory.obstacle or (theory.instability and (theory.mode or theory.nearest is None)):
        return None
    distance = max(
        abs(extreme - theory.state[name]) / (abs(theory.state[name]) or sizes[name] or 1.0)
        for name in moving
        for extreme in state[name].span
    )
    absent = frozenset(name for name, value in theory.state.items() if not value)
    return Rest(distance, is_stable=True, absent=absent, is_uniform=True) if distance <= NEAR else None

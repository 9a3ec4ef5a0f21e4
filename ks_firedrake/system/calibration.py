"""Fits ε and the model's integrals to the values that a run takes, in whatever units those are."""

import math
from dataclasses import replace

import numpy as np

from ..expressions import names_in, symbol, tabulate
from ..model.quadrature import Integral, Table
from ..schemes.scheme import Scheme
from .state import State

# A species whose peak lies in this range around its typical density keeps that.
_LEAST, _MOST = 1e-2, 1e4
# A given ε above this fraction of the peak changes the result visibly.
_VISIBLE = 1e-6
# Below this, even the floor of ε would matter.
_SMALLEST_DENSITY = 1e-80
# An integral is verified this far beyond the values seen, so that it seldom has to be.
_MARGIN = 2.0
# The error of an integral that calls for a better table, and for a note if there is none.
_ACCURACY, _INACCURATE = 1e-7, 1e-4
# A field whose least value is below this fraction of its largest is checked from 0.
_TAIL = 1e-12


class Calibrator:
    """Remembers how far each integral has been verified, and what the user has been told."""

    def __init__(self) -> None:
        #: For the user, oldest first.
        self.notes: list[str] = []
        self._verified_for: list[float] = []
        self._verified: dict[Integral, tuple[float, float]] = {}
        self._told: set[str] = set()

    def fitted(self, scheme: Scheme, state: State, at_start: bool = False) -> Scheme:
        """`scheme` if it serves for `state`, and otherwise one that does."""
        may_change = any(each.grows or each.boundary for each in scheme.model.species.values())
        if not (at_start or may_change or scheme.model.integrals):
            return scheme
        ranges = {name: field.span for name, field in state.items()}
        calibration = scheme.calibration
        densities = {
            name: self._typical(scheme, name, ranges[name][1], at_start) for name in scheme.model.species
        }
        if densities != calibration.densities:
            scheme = scheme.rebuilt(scheme.mesh, replace(calibration, densities=densities))
        while tables := self._better_tables(scheme, ranges):
            calibration = scheme.calibration
            scheme = scheme.rebuilt(scheme.mesh, replace(calibration, tables=calibration.tables | tables))
        return scheme

    def _typical(self, scheme: Scheme, name: str, peak: float, at_start: bool) -> float:
        typical = scheme.calibration.densities[name]
        # Only reactions and boundaries change a density's order of magnitude for good.
        species = scheme.model.species[name]
        if not (peak > _SMALLEST_DENSITY and (at_start or species.grows or species.boundary)):
            return typical
        if (
            not scheme.epsilon_follows
            and scheme.epsilon > _VISIBLE * peak
            and scheme.uses_epsilon
            and not species.grows
        ):
            self._tell(
                f"epsilon {name}",
                f"epsilon = {scheme.epsilon:g} is not small against {name}, whose peak is {peak:.3g}, and "
                "slows its diffusion. Leave epsilon out, and it follows the data.",
            )
        if peak < _LEAST * typical or (at_start and peak > _MOST * typical):
            return 10.0 ** math.floor(math.log10(peak))
        return typical

    def _better_tables(self, scheme: Scheme, ranges: dict[str, tuple[float, float]]) -> dict[str, Table]:
        model, tables = scheme.model, {}
        still_known = self._verified if model.shaping_values == self._verified_for else {}
        self._verified = {i: still_known[i] for i in model.integrals.values() if i in still_known}
        self._verified_for = model.shaping_values
        for key, integral in model.integrals.items():
            lowest, highest = ranges[integral.field]
            known = self._verified.get(integral, (np.inf, -np.inf))
            if not max(-lowest, highest) > _SMALLEST_DENSITY or known[0] <= lowest <= highest <= known[1]:
                continue
            lowest = lowest * _MARGIN if lowest < 0 else lowest / _MARGIN
            highest = highest * _MARGIN if highest > 0 else highest / _MARGIN
            # The probes reach only so far down, and a field's tails would ask for a check in every step.
            lowest = 0.0 if 0 < lowest < _TAIL * highest else lowest
            highest = (
                min(highest, model.species[integral.field].upper_bound)
                if integral.field in model.species
                else highest
            )
            harmless = 0.0 if integral.field in model.species else _thermal_drift(scheme, key, ranges)
            error = integral.error(lowest, highest, harmless)
            present = scheme.calibration.tables.get(key)
            table = integral.better_table(present, lowest, highest) if error > _ACCURACY else None
            if table:
                tables[key] = table
                continue
            if error > _INACCURATE:
                self._tell(
                    key,
                    f"{key} changes too abruptly for {integral.field} from {lowest:.3g} to {highest:.3g}: "
                    f"its integral is accurate only to {error:.0e}.",
                )
            self._verified[integral] = (lowest, highest)
        return tables

    def _tell(self, subject: str, note: str) -> None:
        if subject not in self._told:
            self._told.add(subject)
            self.notes.append(note)


def _thermal_drift(scheme: Scheme, key: str, ranges: dict[str, tuple[float, float]]) -> float:
    """A hundredth of u·F''(u): a drift far below that moves nothing that diffusion doesn't."""
    name = key.partition(".")[0]
    species = scheme.model.species[name]
    if names_in(species.diffusion(symbol(name))) - {name}:
        return 0.0
    density = min(ranges[name][1] or scheme.calibration.densities[name], species.upper_bound) / 2
    drift = float(tabulate(lambda u: u * species.diffusion(u) / species.mobility(u), density))
    return drift / 100 if math.isfinite(drift) else 0.0

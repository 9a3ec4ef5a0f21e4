"""The equations near one point, without units: a field is divided by its scale, and a row by its size."""

import numpy as np
from petsc4py import PETSc

from ..errors import SolverError
from ..linear.bordered import Border, BorderedSolver
from ..linear.presets import for_steady_states
from ..model.fluid import PRESSURE
from ..parallel import anywhere, global_max, total
from ..tolerances import ALMOST_ZERO, ROUND_OFF
from .equations import SteadyEquations

# A field below this share of what the others would make of it is 0 but for round-off.
_NOISE = 1e-6
# A node at a bound whose row is below this share of its field's usual one takes no part in anything.
_INERT = 1e-8
# Below the first share of its most, a species counts as absent; and where the last step has left the second.
_EMPTY, _DRAINING = 1e-9, 0.75
# Flows between volumes cancel far better than to this share of their sizes.
_UNBALANCED = 1e-8
# A time step so many times as long as the usual row's. It settles what the equations leave open.
_NEARLY_INFINITE, _SHORTER = 1e13, 1e3


class Linearisation:
    """In these terms a change x of the scaled fields obeys mass·x′ = jacobian·x.

    A node that its bound holds has the row x = 0 instead. The methods serve only until the parameter changes.

    :param held: further nodes that are held.
    """

    def __init__(self, equations: SteadyEquations, point: np.ndarray, held: np.ndarray | None = None) -> None:
        self.equations, self.point, self.comm = equations, point, equations.comm
        #: Where Newton's last step has led from there.
        self.reached = point
        #: F, not scaled.
        self.rate = equations.rate(point)
        system, y = equations.system, equations.off_the_kinks(point)
        whole = system.jacobian(equations.t, y)
        self._far = whole if whole.type == "python" else None
        self._near = system.jacobian(equations.t, y, sparse=True) if self._far else whole
        self._input, self._output = self._near.createVecs()
        fields = [equations.spread(each) for each in np.eye(len(equations.parts))]
        magnitudes = _magnitudes(self._near)
        by_field = np.transpose([self._times(magnitudes, field) for field in fields])
        if not equations.is_finite(by_field.sum(axis=1) + self.rate):
            raise SolverError("the model is not finite for these fields")
        largest = equations.largest(point)
        #: By field: its scale, whether it is 0 but for round-off, and whether it is exactly so.
        self.field_scales = _scales(equations, largest, by_field)
        self.is_zero, self.is_absent = self.field_scales != largest, largest == 0
        self.scales = equations.spread(self.field_scales)
        sizes = by_field @ self.field_scales
        if self._far:
            sizes += np.abs(self._times(self._far, self.scales) - self._times(self._near, self.scales))
        self._mass = system.mass.copy()
        self._scale(sizes, self._times(_magnitudes(self._mass), self.scales), held)

    def _flows_into(self, nodes: np.ndarray) -> np.ndarray:
        """For each entry of y, what a unit of it sends into these nodes of its own field."""
        flows = np.zeros(len(nodes))
        for part in self.equations.parts.values():
            self._input.zeroEntries()
            self._input.array[part] = nodes[part]
            self._near.multTranspose(self._input, self._output)
            flows[part] = self._output.array_r[part]
        return flows

    def _scale(self, sizes: np.ndarray, masses: np.ndarray, held: np.ndarray | None) -> None:
        equations = self.equations
        usual_rates = equations.sums(sizes * (masses > 0)) * _inverse(equations.sums(masses))
        usual_sizes = masses * equations.spread(usual_rates)
        #: Which nodes are held; and for those, the change of x that takes them to their bound.
        self.is_held, self._to_bounds = self._held(sizes, usual_sizes)
        self.is_held |= held is not None and held
        sizes = np.where(sizes > 0, sizes, np.where(usual_sizes > 0, usual_sizes, np.abs(self.rate)))
        #: What each row is multiplied by.
        self.row_factors = _inverse(sizes) * ~self.is_held
        #: The sums of the scaled mass's rows: the time in which each node responds, or 0 without a ∂t.
        self.times = masses * self.row_factors
        self._long_step = self.times * equations.spread(usual_rates) / _NEARLY_INFINITE
        #: No eigenvalue is much larger than the first. The second is about that of the longest wave.
        self.fastest = global_max(self.comm, _inverse(self.times))
        graph = equations.system.scheme.signal_graph
        self.slowest = min(usual_rates[usual_rates > 0], default=1.0) / graph.size ** (2 / graph.dimension)
        #: About the norm of the scaled Jacobian's product with a long wave of height 1.
        self.smooth_response = graph.size ** (0.5 - 2 / graph.dimension)
        # What would flow into the further held nodes stays where it is, so that the totals are kept.
        self._kept = 0 if held is None else self._flows_into(held) * self.row_factors * self.scales
        self._sparse = self._near.copy() if self._far else self._near
        self._input.array[:], self._output.array[:] = self.row_factors, self.scales
        for matrix in (self._sparse, self._mass):
            matrix.diagonalScale(self._input, self._output)

    def _held(self, sizes: np.ndarray, usual_sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        equations, y = self.equations, self.point[:-1]
        lower, upper = equations.bounds(self.point)
        inside = np.clip(y, lower + ALMOST_ZERO * self.scales, np.nextafter(upper, 0))
        is_at_bound, pushes = inside != y, self.rate
        if anywhere(self.comm, is_at_bound):  # a sink may act only while there is anything left
            pushes = np.where(is_at_bound, equations.rate(np.append(inside, self.point[-1])), pushes)
        # A node is held if even on its own it would move through the bound, and as far again.
        gaps = (np.where(pushes < 0, lower, upper) - y) / self.scales
        noise = np.where(pushes < 0, ALMOST_ZERO**0.5, 10 * ROUND_OFF)
        with np.errstate(invalid="ignore"):
            is_pushed = np.abs(pushes) > 2 * sizes * (np.abs(gaps) + noise)
        is_pushed &= (usual_sizes > 0) & (sizes > 0)
        is_inert = (sizes <= _INERT * usual_sizes * is_at_bound) & (self.rate == 0)
        return is_pushed | is_inert, np.where(is_pushed, gaps, 0.0)

    def where_occupied(self) -> "Linearisation":
        """Without the nodes that a species which does not grow leaves empty, or fills.

        A flux has no derivative there, and whatever is put there only drains away.
        """
        held = np.zeros(len(self.scales), dtype=bool)
        for name, species in self.equations.system.scheme.model.species.items():
            part = self.equations.parts[name]
            room, left = (
                np.minimum(y[part], species.upper_bound - y[part]) for y in (self.point, self.reached)
            )
            if not species.grows:
                held[part] = (left < _EMPTY * global_max(self.comm, room)) | (left < _DRAINING * room)
        held &= self.times > 0
        return Linearisation(self.equations, self.point, held) if anywhere(self.comm, held) else self

    def defect(self, point: np.ndarray, rate: np.ndarray) -> np.ndarray:
        """The scaled F at another point; and for a held node, what is left of the way to its bound."""
        way_left = self._to_bounds - (point - self.point)[:-1] / self.scales
        return np.where(self.is_held, way_left, rate * self.row_factors)

    def times_mass(self, x: np.ndarray) -> np.ndarray:
        return self._times(self._mass, x)

    def is_drifting(self, change: np.ndarray) -> bool:
        """Whether a Newton step is finite only by the long time step, since nothing balances a net source."""
        rates, stored = self.rate * (self.times > 0), self._long_step * change[:-1] / self.scales
        net, gross, kept = map(
            self.equations.sums, (rates, np.abs(rates), stored * _inverse(self.row_factors))
        )
        return bool(((np.abs(net) > _UNBALANCED * gross) & (np.abs(kept - net) < np.abs(net) / 10)).any())

    def solver(self, shift: float, border: Border | None = None) -> BorderedSolver:
        """For shift·mass − jacobian."""
        matrix = self._sparse.copy()
        matrix.aypx(-1, self._mass * shift)
        # Factors of a matrix that is singular to round-off would be noise, so they take a shorter step.
        surplus = _SHORTER * self._long_step * (shift == 0)
        self._input.array[:] = self.is_held - self._kept + self._long_step * (shift == 0) + surplus
        matrix.setDiagonal(self._input, PETSc.InsertMode.ADD)

        def rest(x: np.ndarray) -> np.ndarray:
            return -surplus * x - (self._far_part(x) if self._far else 0)

        far = rest if self._far or shift == 0 else None
        preset = for_steady_states(matrix.size[0], self.equations.system.scheme.signal_graph)
        return BorderedSolver(matrix, far, border, preset, self.equations.options)

    def _far_part(self, x: np.ndarray) -> np.ndarray:
        return self.row_factors * self._times(self._far, x * self.scales) - self._times(self._sparse, x)

    def _times(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        self._input.array[:] = values
        matrix.mult(self._input, self._output)
        return self._output.array_r.copy()


def _magnitudes(matrix: PETSc.Mat) -> PETSc.Mat:
    offsets, columns, entries = matrix.getValuesCSR()
    return PETSc.Mat().createAIJ(matrix.sizes, csr=(offsets, columns, np.abs(entries)), comm=matrix.comm)


def _scales(equations: SteadyEquations, largest: np.ndarray, by_field: np.ndarray) -> np.ndarray:
    """A field's scale is its largest value. One that is 0 gets a scale from those that it is coupled to.

    :param by_field: for each row and each field, the sum of the magnitudes of the Jacobian's entries.
    """
    count, is_pressure = len(largest), np.array([name == PRESSURE for name in equations.parts])
    # Entry (a, b): how much of field a one unit of field b would make.
    gains = np.zeros((count, count))
    for index, rows in enumerate(equations.parts.values()):
        gains[index] = equations.shares[rows] * _inverse(by_field[rows, index]) @ by_field[rows]
    np.fill_diagonal(total(equations.comm, gains), 0)
    # What acts on an empty species is mostly in proportion to the trace of it that the Jacobian is given.
    is_species = np.array([name in equations.system.species for name in equations.parts])
    gains[is_pressure | (is_species & (largest == 0))] = 0
    scales, guesses = largest, np.zeros(count)
    while True:
        made, felt = gains @ scales, _inverse(_inverse(scales) @ gains)
        found = np.where(made > 0, made, felt * (is_pressure | (largest == 0)))
        is_new = (guesses == 0) & (largest < _NOISE * found)
        if is_new.any():
            guesses[is_new] = found[is_new]
        elif not scales.all():  # nothing tells, and then any will do
            guesses[np.argmin(scales)] = 1.0
        else:
            return scales
        scales = np.where(guesses > 0, guesses, largest)


def _inverse(values: np.ndarray) -> np.ndarray:
    """0 stays 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)

"""The equations near one point, without units: a field is divided by its scale, and a row by its size."""

import numpy as np
import scipy
from petsc4py import PETSc

from ..errors import SolverError
from ..linear.balancing import balancing_factors, magnitudes
from ..linear.bordered import Border, BorderedSolver
from ..linear.presets import Preset, for_steady_states
from ..linear.solvers import shell_matrix, times
from ..model.derived import Convolution, DomainIntegral
from ..model.fluid import PRESSURE
from ..runtime.parallel import anywhere, global_max, total
from ..tolerances import ALMOST_ZERO, ROUND_OFF, SAME
from .equations import TRACE, SteadyEquations
from .tails import Tails, dead_core, find_tails

# A field below this fraction of what the others would make of it is 0 but for round-off.
_NOISE = 1e-6
# A node at a bound whose row is below this fraction of its field's usual one takes no part in anything.
_INERT = 1e-8
# A coupling below this fraction of a field's own terms comes from the trace that the Jacobian is given.
_BY_TRACE = 1e-30
# A coupling counts as at most this many times the largest that it has at the fields' present values.
_STEEPER = 1e3
# Flows between volumes cancel far better than to this fraction of their sizes.
_UNBALANCED = 1e-8
# A time step so many times as long as the usual row's. It settles what the equations leave open.
_NEARLY_INFINITE, _SHORTER = 1e13, 1e3
# It is also at least this many times as long as a field's own reactions take, or it would hold those back.
_LONGER_THAN_REACTIONS = 1e6
# At a multiple root, a state's error is several times the correction that Newton's method would make next.
_CORRECTIONS = 10
# Up to this many unknowns, a full matrix costs less than the thousands of products of an eigenvalue search.
_MOST_ASSEMBLED = 1000
# The relative step of a difference quotient of the Jacobian.
_DIFFERENCE = 1e-6


class Linearisation:
    """In these terms a change x of the scaled fields obeys mass·x′ = jacobian·x.

    A node that its bound holds has the row x = 0 instead. The methods serve only until the parameter changes.

    :param tails: for the eigenvalue problem, the treatment of nodes that are nearly empty or full.
    """

    def __init__(self, equations: SteadyEquations, point: np.ndarray, tails: Tails | None = None) -> None:
        self.equations, self.point, self.comm = equations, point, equations.comm
        #: Where Newton's last step has led from there, and the step that it would take next.
        self.reached, self.error = point, np.zeros(len(point))
        if not equations.is_finite(point):
            raise SolverError("the Jacobian is singular, as it is within a family of steady states")
        #: F, not scaled.
        self.rate = equations.rate(point)
        self._lift = tails.lift if tails and anywhere(self.comm, tails.lift != 0) else None
        self._local, self._whole = self._jacobians(equations.off_the_kinks(point))
        #: Whether a matrix holds the whole Jacobian, so that solves need no iteration.
        self.is_assembled = not self._whole
        self._input, self._output = self._local.createVecs()
        fields = [equations.spread(each) for each in np.eye(len(equations.parts))]
        entries = magnitudes(self._local)
        by_field = np.transpose([self._times(entries, field) for field in fields])
        if not equations.is_finite(by_field.sum(axis=1) + self.rate):
            raise SolverError("the model is not finite for these fields")
        largest = equations.largest(point)
        # A mode, unlike Newton's step, may be large in a tail.
        couplings = by_field if tails else self._without_steep_tails(by_field, entries, fields, largest)
        self._mass = equations.mass(point)
        gains = _gains(equations, largest, couplings + self._nonlocal_sizes(fields))
        stiffness = np.ones(len(fields)) if largest.all() else self._stiffness(fields, by_field)
        #: By field: its scale, whether it is 0 but for round-off, and whether it is exactly so.
        self.field_scales = _scales(equations, point, gains, stiffness)
        self.is_zero, self.is_absent = self.field_scales != largest, largest == 0
        if tails:
            self.field_scales[self.is_absent] = _balanced(self.field_scales, gains, self.is_absent)
        self.scales = equations.spread(self.field_scales)
        sizes = couplings @ self.field_scales
        if self._whole:
            sizes += np.abs(self._times(self._whole, self.scales) - self._times(self._local, self.scales))
        #: By field: whether it is absent, and no change of the fields that are present would produce it.
        self.is_isolated = self._isolated(by_field)
        masses = self._times(magnitudes(self._mass), self.scales)
        held = tails.held & (masses > 0) if tails and anywhere(self.comm, tails.held) else None
        #: By field: whether it is held as it is, since nothing depends on it.
        self.is_counter = self._counters(by_field)
        self._scale(sizes, masses, held)
        #: The factors by which `scales` differs from the fields' scales.
        self.balancing = np.ones(len(masses))

    def _without_steep_tails(
        self, by_field: np.ndarray, entries: PETSc.Mat, fields: list[np.ndarray], largest: np.ndarray
    ) -> np.ndarray:
        """A term such as 1/v is steep in a tail of v, which never changes there by as much as v's scale."""
        present = np.transpose([self._times(entries, field * np.abs(self.point[:-1])) for field in fields])
        # A coupling that is no steeper in the tail than elsewhere stays as it is.
        usual = np.array([self.equations.spread(self.equations.largest(column)) for column in present.T]).T
        is_other = (np.transpose(fields) == 0) & (usual > 0)
        return np.where(is_other, np.minimum(by_field, _STEEPER * usual * _inverse(largest)), by_field)

    def _nonlocal_sizes(self, fields: list[np.ndarray]) -> np.ndarray | float:
        """About how strongly each row depends on each field through the nonlocal terms.

        The probe is random, since a kernel may make 0 of a smooth one.
        """
        if not self._whole:
            return 0.0
        probes = np.random.default_rng(self.comm.rank).uniform(size=len(fields[0])) * fields
        return np.abs([self._times(self._whole, each) - self._times(self._local, each) for each in probes]).T

    def _stiffness(self, fields: list[np.ndarray], by_field: np.ndarray) -> np.ndarray:
        """For each field, its rate at the scale of the mesh over the fastest rate of a uniform change."""
        equations, masses = self.equations, self._mass.getRowSum().array_r
        counts = (masses > 0) & (np.arange(len(masses)) < equations.field_entries)
        per_mass = _inverse(equations.sums(masses * counts))
        own = sum(field * column for field, column in zip(fields, by_field.T))
        uniform = sum(field * np.abs(self._times(self._local, field)) for field in fields)
        fine, smooth = (equations.sums(sizes * counts) * per_mass for sizes in (own, uniform))
        # Where the uniform rates are round-off, there is no slower scale than that of transport.
        slow = smooth[smooth > fine / _NEARLY_INFINITE].max(initial=0)
        return np.maximum(fine / slow, 1) if slow else np.ones(len(fields))

    def _isolated(self, by_field: np.ndarray) -> np.ndarray:
        isolated = self.is_absent & (not self._whole)  # `by_field` lacks the nonlocal couplings
        if isolated.any():
            terms = np.array([self.equations.sums(column) for column in by_field.T]).T * self.field_scales
            for _ in isolated:  # a field that is produced produces others in turn
                isolated &= terms[:, ~isolated].sum(axis=1) <= _BY_TRACE * terms.diagonal()
        return isolated

    def _counters(self, by_field: np.ndarray) -> np.ndarray:
        """In a run, the fields that nothing depends on, such as a count of deaths.

        Each would add an eigenvalue 0, and a search for growing modes would have to find all of those.
        """
        equations = self.equations
        if not equations.is_frozen or self._whole:
            return np.zeros(len(equations.parts), dtype=bool)
        in_totals = equations.sums(np.abs(equations.totals(self.point)[0]).sum(axis=1))
        return total(self.comm, by_field.sum(axis=0)) + in_totals == 0

    def _jacobians(self, y: np.ndarray) -> tuple[PETSc.Mat, PETSc.Mat | None]:
        """The sparse part of the Jacobian; and the whole of it, if there is a nonlocal part too."""
        equations, lifted = self.equations, y if self._lift is None else y + self._lift
        whole = equations.jacobian(lifted)
        is_nonlocal = whole.type == "python"
        local = equations.jacobian(lifted, sparse=True) if is_nonlocal else whole
        if self._lift is None:
            return local, whole if is_nonlocal else None
        # The other fields move the true density, not the raised one.
        difference = equations.jacobian(y, sparse=True)
        difference.axpy(-1, local)
        correction, (rows, columns) = local.duplicate(), local.createVecs()
        for is_species in np.eye(len(equations.parts))[equations.largest(self._lift) > 0]:
            block = difference.copy()
            rows.array[:], columns.array[:] = equations.spread(is_species), equations.spread(1 - is_species)
            block.diagonalScale(rows, columns)
            correction.axpy(1, block)
        local.axpy(1, correction)
        if not is_nonlocal:
            return local, None
        return local, shell_matrix(lambda x: times(whole, x) + times(correction, x), len(y), self.comm)

    def _flows_into(self, nodes: np.ndarray) -> np.ndarray:
        """For each entry of y, what a unit of it sends into these nodes of its own field."""
        flows = np.zeros(len(nodes))
        for part in self.equations.parts.values():
            self._input.zeroEntries()
            self._input.array[part] = nodes[part]
            self._local.multTranspose(self._input, self._output)
            flows[part] = self._output.array_r[part]
        return flows

    def _scale(self, sizes: np.ndarray, masses: np.ndarray, held: np.ndarray | None) -> None:
        equations = self.equations
        is_dead = dead_core(equations, self.point, self.field_scales)
        counts = (masses > 0) & ~is_dead
        usual_rates = equations.sums(sizes * counts) * _inverse(equations.sums(masses * counts))
        usual_sizes = masses * equations.spread(usual_rates)
        #: Which nodes are held; and for those, the change of x that takes them to their bound.
        self.is_held, self._to_bounds = self._held(sizes, usual_sizes)
        self.is_held |= is_dead | equations.spread(self.is_counter) | (held is not None and held)
        self._to_bounds[is_dead] = -(self.point[:-1] / self.scales)[is_dead]
        sizes = np.where(sizes > 0, sizes, np.where(usual_sizes > 0, usual_sizes, np.abs(self.rate)))
        #: What each row is multiplied by.
        self.row_factors = _inverse(sizes) * ~self.is_held
        #: The sums of the scaled mass's rows: the time in which each node responds, or 0 without a ∂t.
        self.times = masses * self.row_factors
        inverse_steps = usual_rates / _NEARLY_INFINITE
        # Factors of a matrix that is singular to round-off would be noise, so they take a shorter step.
        self._surplus = _SHORTER * self.times * equations.spread(inverse_steps)
        reactions = equations.system.local_theory.reaction_rates(equations.state(self.point), equations.t)
        for index, name in enumerate(equations.parts):
            if reactions.get(name, 0) > 0:
                inverse_steps[index] = min(inverse_steps[index], reactions[name] / _LONGER_THAN_REACTIONS)
        self._long_step = self.times * equations.spread(inverse_steps)
        #: Newton's method cannot settle a mode that is not much faster than this.
        self.least_rate = float(min(inverse_steps[inverse_steps > 0], default=0))
        #: No eigenvalue is much larger than the first. The second is about that of the longest wave.
        self.fastest = global_max(self.comm, _inverse(self.times))
        graph = equations.system.scheme.signal_graph
        counts_as_rate = usual_rates > TRACE**0.5 * usual_rates.max()  # not an absent species' trace
        self.slowest = min(usual_rates[counts_as_rate], default=1.0) / graph.size ** (2 / graph.dimension)
        #: About the norm of the scaled Jacobian's product with a long wave of height 1.
        self.smooth_response = graph.size ** (0.5 - 2 / graph.dimension)
        # What would flow into the further held nodes stays where it is, so that the totals are kept.
        self._kept = 0 if held is None else self._flows_into(held) * self.row_factors * self.scales
        self._sparse = self._local.copy() if self._whole else self._local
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
        is_pushed &= (usual_sizes > 0) & (sizes > 0) & (self._lift is None or self._lift == 0)
        is_inert = (sizes <= _INERT * usual_sizes * is_at_bound) & (self.rate == 0)
        return is_pushed | is_inert, np.where(is_pushed, gaps, 0.0)

    def for_eigenvalues(self) -> "Linearisation":
        """The linearisation at the state that Newton's method has reached, with its thin tails treated."""
        tails = find_tails(self.equations, self.point, self.reached)
        linear = Linearisation(self.equations, tails.point, tails)
        if linear._whole and linear._whole.size[0] <= _MOST_ASSEMBLED:
            linear._assemble_nonlocal_part()
        linear.error = self.error * np.append(~tails.is_trace, True)
        if linear._lift is not None and linear.can_be_balanced:
            linear.balance()
        return linear

    def _assemble_nonlocal_part(self) -> None:
        """Add it to the sparse part, column by column, so that a solve needs no iteration."""
        (first, last), size = self._sparse.owner_range, self._sparse.size[0]
        columns = [self._nonlocal_part(1.0 * (np.arange(first, last) == index)) for index in range(size)]
        part = scipy.sparse.csr_array(np.transpose(columns))
        csr = (part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data)
        self._sparse.axpy(1, PETSc.Mat().createAIJ(self._sparse.sizes, csr=csr, comm=self.comm))
        self.is_assembled = True

    @property
    def can_be_balanced(self) -> bool:
        """False once it is. Balancing sees the sparse part alone, and would spoil a nonlocal coupling."""
        model = self.equations.system.scheme.model
        is_global = any(isinstance(term, Convolution | DomainIntegral) for term in model.derived.values())
        is_global |= bool(model.fluid) or any(signal.mean_zero for signal in model.signals.values())
        return not (is_global or anywhere(self.comm, self.balancing != 1))

    def balance(self) -> None:
        """Scale out the exponential that a strong drift gives to all modes, and which makes them parallel."""
        self.balancing = balancing_factors(self._sparse, self._preset, self.equations.options)
        self.scales, self.row_factors = self.scales * self.balancing, self.row_factors / self.balancing
        self._input.array[:], self._output.array[:] = 1 / self.balancing, self.balancing
        for matrix in (self._sparse, self._mass):
            matrix.diagonalScale(self._input, self._output)

    @property
    def has_hidden_rates(self) -> bool:
        """Whether algebraic or nonlocal terms may make an eigenvalue far larger than `fastest`."""
        equations = self.equations
        return bool(self._whole or equations.system.scheme.model.elliptic or equations.replaced)

    def eigenpair_errors(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """For each pair, a column with all that may be wrong in jacobian·x − λ·mass·x.

        It adds the residual, the effect of the state's own error, and the round-off of the matrix's entries.
        """
        equations, y = self.equations, self.equations.off_the_kinks(self.point)
        error = _CORRECTIONS * self.error[:-1] - ROUND_OFF * y
        # Over a step of the size of round-off, a kink of an upwind flux would swamp the smooth change.
        stretch = max(
            1.0, _DIFFERENCE / (equations.largest(error) / self.field_scales).max(initial=ROUND_OFF)
        )
        local, whole = self._jacobians(
            equations.moved(np.append(y, self.point[-1]), np.append(stretch * error, 0))[:-1]
        )
        entries = magnitudes(self._sparse)

        def perturbed_product(x: np.ndarray) -> np.ndarray:
            product = self._times(self._sparse, x) + self._nonlocal_part(x)
            change = self.row_factors * self._times(whole or local, self.scales * x) - product
            return product + change / stretch + (self._kept - self.is_held) * x

        errors = np.empty(vectors.shape, dtype=complex)
        for column, value, x in zip(errors.T, values, vectors.T):
            column[:] = perturbed_product(x.real) - value * self.times_mass(x.real)
            if value.imag:
                column += 1j * (perturbed_product(x.imag) - value * self.times_mass(x.imag))
            column += ROUND_OFF * self._times(entries, np.abs(x)) * np.exp(1j * np.angle(x))
        return errors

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
        surplus = self._surplus * (shift == 0)
        self._input.array[:] = self.is_held - self._kept + self._long_step * (shift == 0) + surplus
        matrix.setDiagonal(self._input, PETSc.InsertMode.ADD)

        def rest(x: np.ndarray) -> np.ndarray:
            return -surplus * x - self._nonlocal_part(x)

        is_whole = self.is_assembled and shift
        return BorderedSolver(
            matrix, None if is_whole else rest, border, self._preset, self.equations.options
        )

    @property
    def _preset(self) -> Preset:
        return for_steady_states(self._sparse.size[0], self.equations.system.scheme.signal_graph)

    def _nonlocal_part(self, x: np.ndarray) -> np.ndarray:
        if self.is_assembled:
            return np.zeros(len(x))
        return self.row_factors * self._times(self._whole, x * self.scales) - self._times(self._sparse, x)

    def _times(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        self._input.array[:] = values
        matrix.mult(self._input, self._output)
        return self._output.array_r.copy()


def _gains(equations: SteadyEquations, largest: np.ndarray, by_field: np.ndarray) -> np.ndarray:
    """Entry (a, b) says how much of field a one unit of field b would make.

    :param by_field: for each row and each field, the sum of the magnitudes of the Jacobian's entries.
    """
    gains, species = np.zeros((len(largest),) * 2), equations.system.scheme.model.species
    for index, rows in enumerate(equations.parts.values()):
        gains[index] = equations.shares[rows] * _inverse(by_field[rows, index]) @ by_field[rows]
    np.fill_diagonal(total(equations.comm, gains), 0)
    for index, name in enumerate(equations.parts):
        if name == PRESSURE:
            gains[index] = 0
        elif name in species and largest[index] == 0:
            # What acts on an empty species is in proportion to the trace of it that the Jacobian is given,
            # unless other empty fields produce it, as the stages of an invader do.
            gains[index] *= species[name].grows & (largest == 0) & (gains[index] > TRACE**0.5)
    return gains


def _scales(
    equations: SteadyEquations, point: np.ndarray, gains: np.ndarray, stiffness: np.ndarray
) -> np.ndarray:
    """A field's scale is its largest value. One that is 0 gets a scale from those that it is coupled to.

    :param stiffness: by how much the gains underrate each field's response to a smooth source. Left out, it
        would make an absent field's modes nearly parallel to those of the others.
    """
    largest = equations.largest(point)
    count, is_pressure = len(largest), np.array([name == PRESSURE for name in equations.parts])
    scales, guesses, gains = largest, np.zeros(count), gains.copy()
    is_absent = (largest == 0) & (np.arange(count) < len(equations.system.balances))
    making, feeling = (np.where(ones, stiffness[:, None], 1) for ones in (is_absent[:, None], is_absent))
    by_totals = np.zeros_like(gains)
    for amounts in equations.totals(point)[0].T if is_absent.any() else ():  # a total couples its fields too
        weights = equations.sums(np.abs(amounts))
        by_totals = np.maximum(by_totals, np.outer(_inverse(weights) * (largest > 0), weights * is_absent))
    while True:
        made = (making * gains) @ scales
        felt = _inverse(_inverse(scales) @ np.maximum(feeling * gains, by_totals))
        found = np.where(made > 0, made, felt * (is_pressure | (largest == 0)))
        is_new = (guesses == 0) & (largest < _NOISE * found)
        for index in np.flatnonzero(is_new & (largest > 0)).tolist():
            is_felt = (~is_new & (gains[:, index] * largest[index] > SAME * scales) & (scales > 0)).any()
            if _is_balanced_by_others(equations, point, index, is_felt):
                is_new[index], gains[index] = False, 0
        if is_new.any():
            guesses[is_new] = found[is_new]
            # A guessed scale must not in turn make round-off of the fields from which it was guessed.
            gains[(is_new[:, None] & (largest[:, None] < _NOISE * gains * scales)).T] = 0
        elif not scales.all():  # nothing tells, and then any will do
            guesses[np.argmin(scales)] = 1.0
        else:
            return scales
        scales = np.where(guesses > 0, guesses, largest)


def _is_balanced_by_others(equations: SteadyEquations, point: np.ndarray, index: int, is_felt: bool) -> bool:
    """Whether an immobile field only seems to be round-off, because its own Jacobian entry vanishes.

    That is so for a predator with P′ = P·g(prey) at rest. Nothing makes P, so its gains mean nothing.

    :param is_felt: whether its present value has an effect on another field.
    """
    name, part = list(equations.parts.items())[index]
    balance = equations.system.balances.get(name)
    if balance is None or balance.moves or balance.is_elliptic:
        return False
    emptied = point.copy()
    emptied[part] = 0
    return is_felt or equations.largest(equations.rate(emptied))[index] == 0


def _balanced(scales: np.ndarray, gains: np.ndarray, is_absent: np.ndarray) -> np.ndarray:
    """Scales for the absent fields, with which each acts on the others as strongly as they act on it."""
    if np.count_nonzero(is_absent) < 2:
        return scales[is_absent]
    among = (gains * scales / scales[:, None])[np.ix_(is_absent, is_absent)]
    factors = scipy.linalg.matrix_balance(among, permute=False, separate=True)[1][0]
    return scales[is_absent] * factors / factors.max()


def _inverse(values: np.ndarray) -> np.ndarray:
    """0 stays 0."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)

"""A signal, as a user gives it and as an equation."""

from dataclasses import KW_ONLY, dataclass, field

from ..errors import InputError, about
from ..expressions import Expr, Scalar, as_constant, constant_value, symbol
from .derived import Convolution
from .sensing_kernel import DISTANCE, SensingKernel, as_profile
from .terms import Boundary, Equation, Matrix, Term, TermReader, Vector


@dataclass(frozen=True)
class Signal:
    """tau ∂t v + ∇·(velocity v) = ∇·(diffusion ∇v) − decay·v + production.

    A term may be a function of any fields and `x, y, z, t`, which are matched by argument name.

    :param tau: a constant; 0 makes the signal elliptic.
    :param diffusion: 0 for a signal that stays in place. It may be a symmetric matrix, as a list of rows.
    :param production: what is added, per volume and time.
    :param decay: the rate that multiplies v.
    :param boundary: by boundary id, a term for a fixed value; `{"flux": term}` for all that flows in per
        area; or "outflow", where the velocity carries it out. Elsewhere nothing crosses.
    :param signed: let a negative production drive v below 0, instead of stopping there.
    :param velocity: a term for each direction, one that is a vector, or "fluid".
    :param kernel: a function of the distance r. Instead of the equation above, the signal is then
        v(x) = ∫ kernel(‖x − y‖) production(y) dy, over the places y within the radius.
    :param radius: of the kernel, a constant.
    """

    _: KW_ONLY
    tau: Scalar = 1
    diffusion: Term | Matrix = 1
    production: Term = 0
    decay: Term = 0
    boundary: Boundary = field(default_factory=dict)
    signed: bool = False
    velocity: Vector | str | None = None
    kernel: Term | None = None
    radius: Scalar | None = None


class SignalEquation(Equation):
    """A signal with every term in UFL. One with a kernel reads 0 = convolution − v."""

    def __init__(self, name: str, given: Signal, reader: TermReader) -> None:
        super().__init__(name)
        self.signed = given.signed
        for key in ("tau", "production", "decay"):
            with about(key):
                self.terms[key] = reader.number(getattr(given, key), () if key == "tau" else None)
        self.tau, self.production, self.decay = self.terms.values()
        with about("diffusion"):
            self.diffusion = self.read_coefficient("diffusion", given.diffusion, reader)
        self.read_surroundings(given.velocity, given.boundary, reader)
        self.kernel: SensingKernel | None = None
        if given.kernel is not None or given.radius is not None:
            self._read_kernel(given, reader)
        #: The reactions without what comes through the boundary.
        self.interior_reaction = self.production - self.decay * symbol(name)
        if self.boundary.fluxes:
            self.production = self.production + self.boundary.source
        #: All terms without a derivative.
        self.reaction = self.production
        if constant_value(self.decay) != 0:
            self.reaction = self.production - self.decay * symbol(name)
        self.elliptic = constant_value(self.tau) == 0
        self.diffuses = constant_value(self.diffusion) != 0
        fields = {*reader.species, *reader.signals, *reader.compartments}
        #: Whether its diffusion is a matrix or depends on a field, and so is evaluated in a loop over links.
        self.has_link_diffusion = bool(self.tensors or fields & reader.derived.names_in(self.diffusion))
        #: Whether it moves by more than a diffusion that is known beforehand.
        self.has_link_terms = bool(self.velocity or self.has_link_diffusion)
        undamped = self.elliptic and constant_value(self.decay) == 0
        undamped = undamped and name not in reader.derived.names_in(
            reader.derived.without_laplacians(self.production)
        )
        self.mean_zero = undamped and not self.boundary.values
        self._check(undamped and name not in reader.derived.names_in(self.production))

    def _read_kernel(self, given: Signal, reader: TermReader) -> None:
        if given.kernel is None or given.radius is None:
            raise InputError(f"{'radius' if given.radius is None else 'kernel'}: is missing.")
        usual = {"tau": (0, 1), "diffusion": (0, 1), "decay": (0,)}
        extra = [key for key, values in usual.items() if constant_value(self.terms[key]) not in values]
        extra = (
            [*self.tensors, *extra] + ["velocity"] * bool(self.velocity) + ["boundary"] * bool(self.boundary)
        )
        if extra:
            raise InputError(f"{extra[0]}: a signal with a kernel has a production, and no other term.")
        with about("kernel"):
            profile = reader.number(as_profile(given.kernel), [DISTANCE])
        with about("radius"):
            radius = reader.number(given.radius, ())
        self.kernel = SensingKernel(profile, radius)
        self.terms = {"production": self.production, "kernel": profile, "radius": radius}
        self.production = reader.derived.symbol(Convolution(self.production, self.kernel))
        self.tau, self.diffusion, self.decay = as_constant(0), as_constant(0), as_constant(1)
        self.signed = self.signed or self.kernel.changes_sign

    def _check(self, undamped: bool) -> None:
        for key, expr in (("tau", self.tau), ("diffusion", self.diffusion)):
            value = constant_value(expr) or 0
            if value < 0:
                raise InputError(f"{key}: is negative ({value:g}).")
        rate = constant_value(self.decay) or 0
        if self.elliptic and rate < 0:
            raise InputError(f"decay: must not be negative when tau = 0; it is {rate:g}.")
        if undamped and not (self.diffuses or self.velocity):
            raise InputError("tau: with tau, diffusion and decay all 0, nothing determines the signal.")

    def switches(self) -> list[Expr]:
        """The constant terms whose signs decide what kind of equation this is."""
        terms = (self.tau, self.diffusion, self.decay, self.reaction)
        return [term for term in terms if constant_value(term) is not None]


class AuxiliaryEquation(SignalEquation):
    """A field that belongs to a species' discretisation. It obeys 0 = condition, or else a weak form."""

    def __init__(self, name: str, condition: Term, reader: TermReader) -> None:
        super().__init__(name, Signal(tau=0, diffusion=0, production=condition, signed=True), reader)
        self.mean_zero = False

    def _check(self, undamped: bool) -> None:
        """A weak form determines it without any of these terms."""

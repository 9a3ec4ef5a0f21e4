"""Named models. Every parameter is a number or a Firedrake Constant."""

import inspect
from collections.abc import Callable
from functools import wraps
from numbers import Real
from typing import TypeVar, cast

import ufl
from firedrake import Constant

from ..errors import InputError
from ..expressions import Expr, Scalar, as_constant
from .equations import Model
from .fluid import Fluid
from .mobility import SaturatingMobility, VolumeFillingMobility
from .operators import grad
from .potential import Entropy, PorousMedium, VolumeFillingEntropy
from .signal import Signal
from .species import Species

_Maker = TypeVar("_Maker", bound=Callable[..., Model])
#: The functions below, by the names that case files use.
CATALOGUE: dict[str, Callable[..., Model]] = {}


def _listed(make: _Maker) -> _Maker:
    """Enters a model into the catalogue. Its arguments reach it as Constants, and are its parameters."""

    @wraps(make)
    def with_constants(**given: Scalar) -> Model:
        arguments = inspect.signature(make).bind(**given)
        arguments.apply_defaults()
        constants = {name: Constant(v) if isinstance(v, Real) else v for name, v in arguments.kwargs.items()}
        model = make(**constants)
        return model.name_parameters({name: c for name, c in constants.items() if c in set(model.constants)})

    CATALOGUE[make.__name__.replace("_", "-")] = with_constants
    return cast(_Maker, with_constants)


def _secreted(rate: Scalar = 1, decay: Scalar = 1, diffusion: Scalar = 1, tau: Scalar = 1) -> Signal:
    """A signal that the species u makes."""
    return Signal(tau=tau, diffusion=diffusion, decay=decay, production=lambda u: as_constant(rate) * u)


def _logistic(rate: Scalar) -> Callable[[Expr], Expr]:
    return lambda u: rate * u * (1 - u)


def _boundary_id(name: str, value: Scalar) -> int:
    if float(value) % 1:
        raise InputError(f"{name} must be a whole number, the id of a boundary; it is {float(value):g}.")
    return int(float(value))


@_listed
def keller_segel(
    *, k0: Scalar = 1, k1: Scalar = 1, k2: Scalar = 1, k3: Scalar = 1, k4: Scalar = 1, tau: Scalar = 1
) -> Model:
    """u_t = k0 Δu − k1 ∇·(u∇v),  tau v_t = k2 Δv − k3 v + k4 u."""
    return Model(
        {"u": Species(potential=Entropy(k0), sensitivity={"v": k1})},
        {"v": _secreted(k4, decay=k3, diffusion=k2, tau=tau)},
    )


@_listed
def logistic_growth(*, D: Scalar = 0.0625, beta: Scalar = 17, r: Scalar = 7, a: Scalar = 32) -> Model:
    """Mimura–Tsujikawa: u_t = D Δu − beta ∇·(u∇v) + r u(1 − u),  v_t = Δv + u − a v."""
    u = Species(potential=Entropy(D), sensitivity={"v": beta}, growth=_logistic(r))
    return Model({"u": u}, {"v": _secreted(decay=a)})


@_listed
def saturating_mobility(*, D: Scalar = 1, c: Scalar = 4, r: Scalar = 1, a: Scalar = 0.1) -> Model:
    """u_t = D Δu − ∇·(c u/(1 + u²) ∇v) + r u(1 − u),  v_t = Δv + u − a v."""
    u = Species(diffusion=D, mobility=SaturatingMobility(), sensitivity={"v": c}, growth=_logistic(r))
    return Model({"u": u}, {"v": _secreted(decay=a)})


@_listed
def volume_filling(*, D: Scalar = 1, chi: Scalar = 10, u_max: Scalar = 1, tau: Scalar = 1) -> Model:
    """u_t = D Δu − chi ∇·(u(1 − u/u_max) ∇v),  tau v_t = Δv + u − v."""
    if float(u_max) <= 0:
        raise InputError(f"u_max must be positive; it is {float(u_max):g}.")
    mobility, potential = VolumeFillingMobility(u_max), VolumeFillingEntropy(D, u_max)
    u = Species(mobility=mobility, potential=potential, sensitivity={"v": chi})
    return Model({"u": u}, {"v": _secreted(tau=tau)})


@_listed
def porous_medium(*, m: Scalar = 2, chi: Scalar = 8, tau: Scalar = 0) -> Model:
    """u_t = Δ(u^m) − chi ∇·(u∇v),  tau v_t = Δv + u − v."""
    return Model({"u": Species(potential=PorousMedium(m), sensitivity={"v": chi})}, {"v": _secreted(tau=tau)})


@_listed
def receptor_saturation(*, D: Scalar = 1, chi: Scalar = 10, alpha: Scalar = 0.5, tau: Scalar = 1) -> Model:
    """u_t = D Δu − ∇·(u chi/(1 + alpha v)² ∇v),  tau v_t = Δv + u − v."""
    sensitivity = {"v": lambda v: chi / (1 + alpha * v) ** 2}
    return Model({"u": Species(potential=Entropy(D), sensitivity=sensitivity)}, {"v": _secreted(tau=tau)})


@_listed
def logarithmic_sensitivity(*, D: Scalar = 1, chi: Scalar = 2, k: Scalar = 1) -> Model:
    """Travelling bands: u_t = D Δu − chi ∇·(u ∇v/v),  v_t = −k u."""
    u = Species(potential=Entropy(D), sensitivity={"v": lambda v: chi / v})
    return Model({"u": u}, {"v": Signal(diffusion=0, production=lambda u: -k * u)})


@_listed
def consumption(*, D: Scalar = 1, chi: Scalar = 10, supply: Scalar = 1, boundary: int = 1) -> Model:
    """Oxygen: u_t = D Δu − chi ∇·(u∇v),  v_t = Δv − u v,  v = supply on the boundary with that id."""
    v = Signal(decay=lambda u: u, boundary={_boundary_id("boundary", boundary): supply})
    return Model({"u": Species(potential=Entropy(D), sensitivity={"v": chi})}, {"v": v})


@_listed
def attraction_repulsion(
    *,
    D: Scalar = 1,
    chi: Scalar = 12,
    xi: Scalar = 8,
    a: Scalar = 1,
    b: Scalar = 1,
    d: Scalar = 1,
    tau: Scalar = 1,
) -> Model:
    """u_t = D Δu − ∇·(u(chi ∇v − xi ∇w)),  tau v_t = Δv + u − a v,  tau w_t = d Δw + u − b w."""
    u = Species(potential=Entropy(D), sensitivity={"v": chi, "w": -xi})
    return Model({"u": u}, {"v": _secreted(decay=a, tau=tau), "w": _secreted(decay=b, diffusion=d, tau=tau)})


@_listed
def two_species(
    *, D1: Scalar = 1, D2: Scalar = 1, chi1: Scalar = 1, chi2: Scalar = 1, tau: Scalar = 1
) -> Model:
    """(u_i)_t = D_i Δu_i − chi_i ∇·(u_i ∇v) for i = 1, 2,  tau v_t = Δv + u1 + u2 − v."""
    species = {
        "u1": Species(potential=Entropy(D1), sensitivity={"v": chi1}),
        "u2": Species(potential=Entropy(D2), sensitivity={"v": chi2}),
    }
    return Model(species, {"v": Signal(tau=tau, decay=1, production=lambda u1, u2: u1 + u2)})


@_listed
def haptotaxis(
    *, Dn: Scalar = 0.001, gamma: Scalar = 0.005, eta: Scalar = 10, Dm: Scalar = 0.001, alpha: Scalar = 0.1
) -> Model:
    """Invasion: n_t = Dn Δn − gamma ∇·(n∇f),  f_t = −eta m f,  m_t = Dm Δm + alpha n."""
    signals = {
        "f": Signal(diffusion=0, decay=lambda m: eta * m),
        "m": Signal(diffusion=Dm, production=lambda n: alpha * n),
    }
    return Model({"n": Species(potential=Entropy(Dn), sensitivity={"f": gamma})}, signals)


@_listed
def external_potential(*, D: Scalar = 1, depth: Scalar = 2) -> Model:
    """u_t = ∇·(D ∇u + u∇W) in the double well W = depth (x² − 1)²."""
    return Model({"u": Species(potential=Entropy(D), external=lambda x: depth * (x**2 - 1) ** 2)})


@_listed
def local_sensing(*, D: Scalar = 1, alpha: Scalar = 3, r: Scalar = 0.01) -> Model:
    """A signal slows the cells: u_t = Δ(D exp(−alpha v) u) + r u(1 − u),  v_t = Δv + u − v."""

    def motility(u: Expr, v: Expr) -> Expr:
        return D * ufl.exp(-alpha * v)

    sensitivity = {"v": lambda u, v: alpha * motility(u, v)}
    u = Species(diffusion=motility, sensitivity=sensitivity, growth=_logistic(r))
    return Model({"u": u}, {"v": _secreted()})


@_listed
def cross_diffusion(*, D: Scalar = 0.005, alpha: Scalar = 3) -> Model:
    """Competitors: u_t = Δ((D + alpha w) u) + u(5 − 3u − w),  w_t = D Δw + w(2 − u − 3w)."""
    u = Species(
        diffusion=lambda u, w: D + alpha * w,
        sensitivity={"w": -alpha},
        growth=lambda u, w: u * (5 - 3 * u - w),
    )
    return Model({"u": u, "w": Species(diffusion=D, growth=lambda u, w: w * (2 - u - 3 * w))})


def _saturating(speed: Scalar, stiffness: Scalar) -> Callable[[Expr], Expr]:
    """The sensitivity with which cells climb a signal at speed·tanh(stiffness·slope)."""

    def sensitivity(signal: Expr) -> Expr:
        slope = abs(grad(signal))
        return speed * ufl.tanh(stiffness * slope) / slope

    return sensitivity


@_listed
def flux_limitation(*, D: Scalar = 0.1, speed: Scalar = 1, stiffness: Scalar = 5) -> Model:
    """u_t = D Δu − ∇·(u speed tanh(stiffness ‖∇v‖) ∇v/‖∇v‖),  v_t = Δv + u − v."""
    u = Species(diffusion=D, sensitivity={"v": _saturating(speed, stiffness)})
    return Model({"u": u}, {"v": _secreted()})


@_listed
def bacterial_pulse(
    *, chi_s: Scalar = 1, chi_n: Scalar = 1, stiffness: Scalar = 100, Ds: Scalar = 2, a: Scalar = 0.5
) -> Model:
    """Bacteria climb their own signal s at up to the speed chi_s, and a nutrient n at up to chi_n.

    u_t = Δu − ∇·(u·velocity),  s_t = Ds Δs + u − a s,  n_t = −u n.
    """
    u = Species(sensitivity={"s": _saturating(chi_s, stiffness), "n": _saturating(chi_n, stiffness)})
    return Model(
        {"u": u}, {"s": _secreted(decay=a, diffusion=Ds), "n": Signal(diffusion=0, decay=lambda u: u)}
    )


@_listed
def adhesion(*, D: Scalar = 1, alpha: Scalar = 20, radius: Scalar = 1) -> Model:
    """u_t = D Δu − alpha ∇·(u(1 − u) ∇v),  v(x) = ∫ (1 − ‖x − y‖/radius) u(y) dy within the radius."""
    u = Species(mobility=VolumeFillingMobility(), potential=VolumeFillingEntropy(D), sensitivity={"v": alpha})
    v = Signal(kernel=lambda r: 1 - r / radius, radius=radius, production=lambda u: u)
    return Model({"u": u}, {"v": v})


@_listed
def bioconvection(
    *,
    chi: Scalar = 10,
    Dc: Scalar = 5,
    uptake: Scalar = 10,
    threshold: Scalar = 0.3,
    weight: Scalar = 1000,
    inertia: Scalar = 0.002,
    surface: int = 4,
) -> Model:
    """Heavy bacteria n swim up to the oxygen c at a free surface, and are carried by the fluid a.

    n_t + a·∇n = Δn − chi ∇·(n∇c),  c_t + a·∇c = Dc Δc − uptake n (c > threshold),
    inertia (a_t + a·∇a) = Δa − ∇p − weight n e.

    On the boundary with the id `surface`, c = 1 and the fluid slips. With the id 6, the top of a box
    in 3D, e points along z, and otherwise along y.
    """
    top = _boundary_id("surface", surface)
    n = Species(sensitivity={"c": chi}, velocity="fluid")
    c = Signal(
        diffusion=Dc,
        production=lambda n, c: ufl.conditional(c > threshold, -uptake * n, 0),
        velocity="fluid",
        boundary={top: 1},
    )
    force = [0] * (2 if top == 6 else 1) + [lambda n: -weight * n]
    return Model({"n": n}, {"c": c}, Fluid(inertia=inertia, force=force, boundary={top: "slip"}))

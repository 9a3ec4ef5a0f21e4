"""[scheme] and [solver]: the scheme, its flux and its PETSc options."""

from contextlib import nullcontext
from typing import Any

from firedrake.mesh import MeshGeometry

from ..errors import InputError, about
from ..linear.options import SolverOptions
from ..model.equations import Model
from ..schemes.dg import DGScheme, NotOrthogonal
from ..schemes.fluxes import FLUXES, Upwind
from ..schemes.scheme import Scheme
from ..schemes.suitability import NeedsVertices
from ..schemes.vertex import VertexScheme
from .model_section import is_python, python_object, users_code
from .table import Table

_SCHEMES: dict[str, type[Scheme]] = {"dg": DGScheme, "vertex": VertexScheme}
_SOLVERS = ["density", "signal", "fluid"]


class SchemeSection:
    """:param suits_dg: whether the case holds no more than what the paper's scheme was made for."""

    def __init__(self, case: Table, suits_dg: bool) -> None:
        self._section = section = case.table("scheme", ["name", "flux", "degree", "epsilon", "truncated"])
        #: Whether the case itself chooses a scheme or a flux.
        self.is_chosen = "name" in section or "flux" in section or section.flag("truncated", False)
        #: Whether it names no scheme and has got `dg` with its upwind flux.
        self.defaults_to_first_order = False
        self._runs_users_code = is_python(section, "name") or is_python(section, "flux")
        #: None unless the case fixes it.
        self.degree: int | None = section.count("degree", None)
        is_high = (self.degree or 1) > 1
        self._kind: Any = None
        if is_python(section, "name"):
            self._kind = python_object(section, "name")
            if not (isinstance(self._kind, type) and issubclass(self._kind, Scheme)):
                raise InputError("scheme.name: must name a subclass of Scheme.")
        else:
            self._kind = _SCHEMES.get(
                section.choice("name", _SCHEMES, None if suits_dg and not is_high else "vertex")
            )
        if is_high and not issubclass(self._kind, VertexScheme):
            raise InputError('scheme.degree: above 1, it needs scheme.name = "vertex".')
        self._flux = _read_flux(section)
        self._epsilon = section.number("epsilon", None)
        if self._epsilon is not None and self._epsilon < 0:
            raise InputError(f"scheme.epsilon: must not be negative; it is {self._epsilon:g}.")
        solver, self._options = case.table("solver", _SOLVERS), dict[str, Any]()
        self._options |= {"degree": self.degree} if is_high else {}
        for key in _SOLVERS:
            options = solver.table(key)
            with about(options.path):
                options.resolved |= SolverOptions("", options.content).given
            if options.resolved:
                self._options[f"{key}_options"] = options.resolved

    def build(self, model: Model, mesh: MeshGeometry) -> Scheme:
        def of_kind(kind: type[Scheme]) -> Scheme:
            with users_code() if self._runs_users_code else nullcontext():
                return kind(model, mesh, flux=self._flux, epsilon=self._epsilon, **self._options)

        try:
            scheme = of_kind(self._kind or DGScheme)
        except (NotOrthogonal, NeedsVertices) as error:
            if self._kind:
                raise InputError(f"scheme.name: {error}") from None
            scheme = of_kind(VertexScheme)
        if self._kind is None:
            self.defaults_to_first_order = isinstance(scheme, DGScheme) and isinstance(scheme.flux, Upwind)
        self._kind = type(scheme)
        self._section.resolved.setdefault("name", "dg" if isinstance(scheme, DGScheme) else "vertex")
        if scheme.default_flux:
            self._section.resolved.setdefault("flux", scheme.default_flux)
        return scheme

    def record_epsilon(self, scheme: Scheme) -> None:
        """Unless it follows the data, and so cannot be written down as one number."""
        for name, species in scheme.model.species.items():
            if scheme.epsilon_of(name) != scheme.epsilon or species.grows or species.boundary:
                return
        self._section.resolved.setdefault("epsilon", scheme.epsilon)


def _read_flux(section: Table) -> Any:
    if is_python(section, "flux"):
        given = python_object(section, "flux")
        with about("scheme.flux"), users_code():
            flux = given() if isinstance(given, type) else given
    else:
        flux = section.choice("flux", FLUXES, None)
    if not section.flag("truncated", False):
        return flux
    if flux not in (None, "upwind"):
        raise InputError("scheme.truncated: is an option of the upwind flux alone.")
    section.keep("flux", "upwind")
    return Upwind(truncated=True)

"""Linear stability of a model's constant steady state."""

from collections.abc import Mapping

from ..errors import InputError, about, unknown
from .derived import Coefficient, DomainIntegral
from .dispersion import Dispersion, Instability
from .equations import Model
from .linear_terms import LinearTerms, direction_in
from .steady_state import steady_state
from .terms import PLACE_AND_TIME

__all__ = ["Instability", "LinearStability"]


class LinearStability(Dispersion):
    """The model linearised about the constant steady state that its reactions reach.

    >>> theory = ks.LinearStability(ks.models.keller_segel(tau=0), near={"u": 4})
    >>> round(theory.instability().fastest_wavenumber, 4)
    1.0

    :param model: one that depends on neither place nor time.
    :param near: the fields' mean values; 1 for one that is left out. Conserved totals keep their values.
    :raises InputError: if there is no such state, or the model has a term that is not covered.
    """

    def __init__(self, model: Model, near: Mapping[str, float]) -> None:
        names = model.field_names
        for name in set(near).difference(names):
            with about("near"):
                raise unknown("field", name, names)
        if model.arguments.intersection(PLACE_AND_TIME):
            raise InputError("the model depends on place or time")
        _check_is_covered(model)
        terms = LinearTerms(model)
        state, is_reached = steady_state(model, {name: float(near.get(name, 1.0)) for name in names})
        #: The steady value of each field.
        self.state = state
        #: False if the reactions were still circling that state when the search ended.
        self.is_reached = is_reached
        super().__init__(model, terms, self.state)

    def __repr__(self) -> str:
        return (
            f"<LinearStability at {', '.join(f'{name} = {value:.6g}' for name, value in self.state.items())}>"
        )


def _check_is_covered(model: Model) -> None:
    if model.compartments:
        raise InputError("the model has a compartment")
    for name, equation in model.equations.items():
        kind = "a signal" if name in model.signals else "a species"
        if equation.boundary:
            raise InputError(
                f"{kind} has {'fixed boundary values' if equation.boundary.values else 'a boundary flux'}"
            )
    if term := direction_in(model):
        raise InputError(term)
    kinds = {Coefficient: "depends on place", DomainIntegral: "holds an integral"}
    for quantity in model.derived.values():
        if type(quantity) in kinds:
            raise InputError(f"the model {kinds[type(quantity)]}")

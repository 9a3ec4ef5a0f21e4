"""Decides whether a model has an energy that the time step cannot raise."""

from dataclasses import dataclass

import numpy as np

from ..expressions import Expr, derivative, evaluate, is_affine, is_internal, names_in, symbol, uniform_value
from ..tolerances import SAME
from .derived import DomainIntegral, Gradient, Laplacian
from .equations import Model
from .signal import SignalEquation
from .species import SpeciesEquation
from .terms import PLACE_AND_TIME


class NoEnergyLaw(Exception):
    """The message says why."""


@dataclass(frozen=True)
class GradientFlow:
    """E = Σ weight·∫(F(u) + u·drift) + Σ weight·∫(½ diffusion |∇v|² + ½ decay v² − supply·v).

    A species with a gradient energy adds weight·∫½ κ |∇u|².
    The weights make a species' pull towards a signal match its production of that signal.
    Signals that steer nothing have no weight. The supply is the production that is there without any field.
    """

    weights: dict[str, float]
    #: Those that have one.
    signals: list[str]


def gradient_flow(model: Model) -> GradientFlow:
    """The model's energy. Raises NoEnergyLaw if none is recognised."""
    if not model.species:
        raise NoEnergyLaw("the model has no species")
    if model.compartments:
        raise NoEnergyLaw("the model has a compartment")
    pull: dict[tuple[str, str], float] = {}
    for name, species in model.species.items():
        if species.grows:
            raise NoEnergyLaw(f"{name} grows or dies")
        _check_movement(species)
        if "t" in model.derived.names_in(species.external):
            raise NoEnergyLaw(f"the external potential of {name} depends on time")
        if model.derived.holds(species.external, Laplacian):
            raise NoEnergyLaw(f"the external potential of {name} holds a Laplacian, unlike a gradient_energy")
        for signal, sensitivity in species.sensitivity.items():
            value = _uniform_value(sensitivity(symbol(signal)))
            if value is None:
                raise NoEnergyLaw(f"the sensitivity of {name} to {signal} is nonlinear")
            if value:
                pull[name, signal] = value

    ratios: dict[tuple[str, str], float] = {}
    signals = list(dict.fromkeys(signal for _, signal in pull))
    for signal in signals:
        for name, rate in _production_rates(model, model.signals[signal]).items():
            strength = pull.get((name, signal), 0.0)
            if bool(rate) != bool(strength):
                does = "produces but does not follow" if rate else "follows but does not produce"
                raise NoEnergyLaw(f"{name} {does} {signal}")
            if rate and strength / rate < 0:
                raise NoEnergyLaw(f"{name} is repelled by its own signal {signal}")
            if rate:
                ratios[name, signal] = strength / rate
    return GradientFlow(_weights(list(model.species), ratios), signals)


def _check_movement(species: SpeciesEquation) -> None:
    if species.in_gradient_form:
        return
    if species.velocity:
        raise NoEnergyLaw(f"{species.name} is carried")
    if species.boundary:
        raise NoEnergyLaw(f"{species.name} can cross the boundary")
    for key in species.tensors:
        raise NoEnergyLaw(f"the {key.partition('.')[0]} of {species.name} is a matrix")
    if species.lower_bound != 0 and not species.has_given_potential:
        raise NoEnergyLaw(f"{species.name} has bounds and a diffusion, where an energy needs a potential")
    for other in species.link_sensitivity:
        raise NoEnergyLaw(f"the pull of {other} on {species.name} is not that of a signal's potential")
    raise NoEnergyLaw(f"the diffusion and the mobility of {species.name} vary in different ways")


def _production_rates(model: Model, signal: SignalEquation) -> dict[str, float]:
    production = signal.terms["production"]
    if any("t" in model.derived.names_in(expr) for expr in signal.terms.values()):
        raise NoEnergyLaw(f"the equation of {signal.name} depends on time")
    if signal.tensors:
        raise NoEnergyLaw(f"the diffusion of {signal.name} is a matrix")
    if signal.has_link_terms:
        raise NoEnergyLaw(
            f"{signal.name} {'is carried' if signal.velocity else 'diffuses as the fields allow'}"
        )
    if model.fields_in(*signal.boundary.values.values()):
        raise NoEnergyLaw(f"the boundary value of {signal.name} depends on a field")
    if signal.boundary.fluxes:
        raise NoEnergyLaw(f"{signal.name} flows through the boundary")
    if model.derived.holds(production, (Gradient, Laplacian, DomainIntegral)):
        raise NoEnergyLaw(f"the production of {signal.name} holds a derivative or an integral")
    if model.fields_in(signal.decay):
        raise NoEnergyLaw(f"{signal.name} is consumed: its decay depends on a field")
    if not names_in(signal.decay) and evaluate(signal.decay) < 0:
        raise NoEnergyLaw(f"the decay of {signal.name} is negative")
    rates = {}
    for name in model.field_names:
        rate = _uniform_value(derivative(production, name))
        if rate is None or (rate and name in model.signals) or not is_affine(production, name):
            raise NoEnergyLaw(f"the production of {signal.name} is not a fixed combination of the species")
        if rate < 0 and not (signal.elliptic or signal.signed):
            raise NoEnergyLaw(f"{signal.name} is consumed by {name}")
        if name in model.species:
            rates[name] = rate
    return rates


def _uniform_value(expr: Expr) -> float | None:
    is_of_fields = not any(name in PLACE_AND_TIME or is_internal(name) for name in names_in(expr))
    return uniform_value(expr) if is_of_fields else None


def _weights(species: list[str], ratios: dict[tuple[str, str], float]) -> dict[str, float]:
    """Solve weight[signal] = ratio · weight[species] over all pairs."""
    weights: dict[str, float] = {}
    for start in species:
        weights.setdefault(start, 1.0)
        for _ in ratios:
            for (name, signal), ratio in ratios.items():
                if name in weights:
                    weights.setdefault(signal, ratio * weights[name])
                elif signal in weights:
                    weights[name] = weights[signal] / ratio
    for (name, signal), ratio in ratios.items():
        if not np.isclose(weights[signal], ratio * weights[name], rtol=SAME, atol=0):
            raise NoEnergyLaw("the species' sensitivities and productions are not in the same proportions")
    return weights

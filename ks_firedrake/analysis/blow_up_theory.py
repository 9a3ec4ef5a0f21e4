"""What is known of a model's blow-up before any run: whether it can, and from which mass."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import ufl

from ..expressions import Expr, constant_value, evaluate, names_in, symbol, tabulate
from ..model.equations import Model
from ..model.gradient_flow import NoEnergyLaw, gradient_flow
from ..schemes.fluxes import ScharfetterGummel

# A term's power at high density is its slope between these multiples of the present fields.
_FAR = np.array([1e9, 1e12])
_SAME_POWER = 0.01


def can_blow_up(model: Model, name: str, dimension: int, present: Mapping[str, float]) -> bool:
    """False for the models that are known to stay bounded, judged by the powers of their terms.

    The onset of a pattern accelerates too, so a history alone could mistake it for a collapse.

    :param present: the fields' sizes, the peak's place and the time.
    """
    species, u = model.species[name], symbol(name)
    if math.isfinite(species.bounds[1]):
        return False
    if not species.is_classical:  # the powers below say nothing about a term of fourth order
        return True
    signals = [model.signals[name] for name in species.sensitivity]
    terms = [species.growth, species.terms["diffusion"], *(signal.terms["production"] for signal in signals)]
    has_derived = any(
        names_in(term).intersection(model.derived) for term in [*terms, *(s.decay for s in signals)]
    )
    # A fluid compresses nothing, and so leaves the powers below as they are. Other terms do not.
    moved = [model.equations[each] for each in (name, *species.sensitivity)]
    is_pushed = any(each.velocity and not each.is_in_fluid for each in moved)
    is_steered = species.link_sensitivity or names_in(species.mobility_factor) or species.boundary.fluxes
    has_cross_diffusion = model.fields_in(terms[1], *(signal.diffusion for signal in signals)) - {name}
    if has_derived or is_pushed or is_steered or has_cross_diffusion:
        return True
    inputs = dict(present) | {field: (present[field] or 1.0) * _FAR for field in model.field_names}

    def power(expr: Expr, changed: Mapping[str, np.ndarray] | None = None) -> float:
        """−∞ if the term is not positive out there."""
        low, high = evaluate(expr, inputs | dict(changed or {}), 2)
        if not (low > 0 and high > 0):
            return -math.inf
        return math.inf if math.isinf(high) else math.log(high / low) / math.log(_FAR[1] / _FAR[0])

    def runs_out(substrate: str) -> bool:
        """Whether the growth is superlinear only with this field, and consumes it as fast."""
        if names_in(model.equations[substrate].reaction).intersection(model.derived):
            return False
        is_needed = power(species.growth, {substrate: np.zeros(2)}) <= 1 + _SAME_POWER
        loss = power(-ufl.as_ufl(model.equations[substrate].reaction))
        return is_needed and loss >= power(species.growth) - _SAME_POWER

    others = model.fields_in(species.growth) - {name, *model.elliptic}
    if power(species.growth) > 1 + _SAME_POWER and not any(map(runs_out, others)):
        return True
    # A signal may as well fall without bound as rise, and then attracts if its sensitivity is negative.
    for signal, side in itertools.product(species.sensitivity, (1, -1)):
        equation, far_out = model.signals[signal], {signal: side * inputs[signal]}
        if equation.kernel and np.isfinite(equation.kernel(np.zeros(1))[0]):
            continue  # it smooths whatever it is made from
        sources = model.fields_in(equation.production)
        if not sources <= {signal, *model.species}:
            return True  # the signs of those other signals are open
        supply = power(side * equation.terms["production"], far_out)
        response = power(side * species.sensitivity[signal](symbol(signal)), far_out)
        if supply <= _SAME_POWER or response < -1 - _SAME_POWER:
            continue
        if not equation.diffuses or signal in sources:
            return True
        # Against it stand death, or else the diffusion of the species and the smoothing of the signal.
        attraction = power(species.mobility(u)) + supply + max(response, 0)
        excess = attraction - 1 - power(species.diffusion(u)) - 2 / dimension
        death = power(-ufl.as_ufl(species.growth)) - attraction if dimension <= 2 else -math.inf
        # Where each of the two only just keeps up, they win together.
        if not (max(death, -excess) > _SAME_POWER or min(death, -excess) >= -_SAME_POWER):
            return True
    return False


def critical_mass(model: Model, name: str, dimension: int) -> float | None:
    """8π in the model's units, for classical Keller–Segel in 2D."""
    species = model.species[name]
    if (
        dimension != 2
        or len(model.field_names) != 2
        or not model.is_classical
        or ScharfetterGummel().objection(species)
    ):
        return None
    try:
        weights = gradient_flow(model).weights
    except NoEnergyLaw:
        return None
    if len(weights) != 2:
        return None
    ((signal, sensitivity),) = species.sensitivity.items()
    pull, diffusion, mobility = (
        float(tabulate(f, 1.0)) for f in (sensitivity, species.diffusion, species.mobility)
    )
    spread = constant_value(model.signals[signal].diffusion)
    # The weight is sensitivity/production.
    return 8 * math.pi * diffusion * spread * weights[signal] / (mobility * pull**2) if spread else None

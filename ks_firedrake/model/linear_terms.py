"""A model's equations, linearised about a uniform state: tau ∂t y = J y − A ∂x y + T ∂xx y.

A kernel adds K̂(k)·S to J in its signal's row. K̂ is its Fourier transform, and S the production's Jacobian.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..errors import InputError
from ..expressions import Expr, Program, derivative, names_in, substitute, symbol
from ..tolerances import ALMOST_ZERO
from .derived import Gradient
from .equations import Model

# A term such as tanh(|∇v|)/|∇v| has only a limit where v is flat, so it is evaluated at two faint gradients.
_FAINT_GRADIENTS, _HAS_LIMIT = (1e-100, -1e-90), {"rtol": 1e-9, "atol": 1e-50}


class Coefficients(NamedTuple):
    """The values of the linear terms. The last axes run over the fields, and any others over states."""

    jacobian: np.ndarray
    advection: np.ndarray
    transport: np.ndarray
    #: S, the Jacobian of the productions that kernels act on. Its other rows are 0.
    sensed: np.ndarray
    #: For each field, its reactions and its own velocity.
    reactions: np.ndarray
    velocities: np.ndarray

    def system(self, wavenumbers: np.ndarray, transforms: np.ndarray) -> np.ndarray:
        """J + K̂S − ikA − k²T, which acts on the amplitudes of a wave exp(ikx)."""
        k = wavenumbers[..., None, None]
        even = self.jacobian + transforms * self.sensed - k**2 * self.transport
        return even - 1j * k * self.advection if self.advection.any() else even


def direction_in(model: Model) -> str | None:
    """The term that makes a wave's growth depend on its direction, in words; None if there is none."""
    for name, equation in model.equations.items():
        if equation.velocity:
            return f"{name} is carried by a velocity"
        if model.derived.holds(equation.reaction, Gradient):
            return f"the reaction of {name} holds a gradient"
    return None


class LinearTerms:
    """The formulas of J, A, T and S, ready to be evaluated.

    :param axis: the direction in which the waves vary.
    :param dimension: the space's, for a kernel's transform. With 0, a model with a kernel is refused.
    :raises InputError: if the model has a term that acts on a wave in another way.
    """

    def __init__(self, model: Model, axis: int = 0, dimension: int = 0) -> None:
        if model.fluid:
            raise InputError("the model has a fluid")
        #: A wave averages out in a compartment, so those count as inputs.
        self.names = names = model.spatial_names
        self._dimension = dimension
        self._kernels = {name: signal.kernel for name, signal in model.signals.items() if signal.kernel}
        productions = {name: model.signals[name].terms["production"] for name in self._kernels}
        has_gradient = any(model.derived.holds(term, Gradient) for term in productions.values())
        if self._kernels and (has_gradient or not dimension):
            raise InputError("the model has a kernel")
        gradients = {key: part for key, part in model.derived.items() if isinstance(part, Gradient)}
        along = {gradient.field: key for key, gradient in gradients.items() if gradient.axis == axis}

        def by_gradient(term: Expr, field: str) -> Expr:
            return derivative(term, along[field]) if along.get(field) in names_in(term) else 0

        reactions = [model.equations[name].reaction for name in names]
        velocities = [ufl.as_ufl(sum(model.equations[name].velocity[axis : axis + 1])) for name in names]
        jacobian, advection, transport, sensed = [], [], [], []
        for row, reaction, velocity in zip(names, reactions, velocities):
            for column in names:
                carried = derivative(velocity * symbol(row), column) if model.equations[row].velocity else 0
                steered = symbol(row) * by_gradient(velocity, column)
                jacobian.append(derivative(reaction, column))
                advection.append(carried - by_gradient(reaction, column))
                transport.append(transport_coefficient(model, row, column) - steered)
                sensed.append(derivative(productions[row], column) if row in productions else 0)
        terms = list(map(ufl.as_ufl, [*jacobian, *advection, *transport, *sensed, *reactions, *velocities]))
        self._program = Program(terms)
        needed = {node.value for node in self._program.of_kind("input")}
        self._gradients = needed.intersection(gradients)
        #: The names whose values the terms need: the fields, and any coordinates, t or integrals.
        self.inputs = sorted(needed.union(names).difference(gradients))

    def at(self, inputs: Mapping[str, Any]) -> Coefficients:
        """Their values where the fields are flat. Arrays of inputs stand for several states.

        :raises InputError: if a term has no limit there.
        """
        shape, count = np.broadcast_shapes(*map(np.shape, inputs.values())), len(self.names)
        tables = np.empty((2 if self._gradients else 1, *shape, len(self._program.results)))
        for table, gradient in zip(tables, _FAINT_GRADIENTS):
            values = self._program.run({**inputs, **dict.fromkeys(self._gradients, gradient)})
            for column, value in enumerate(values):
                table[..., column] = value
        if self._gradients and not np.allclose(tables[0], tables[1], equal_nan=True, **_HAS_LIMIT):
            raise InputError("a term has no limit where the fields are flat")
        rows = tables[0].reshape(*shape, -1, count)
        jacobian, advection, transport, sensed = np.split(rows[..., :-2, :], 4, axis=-2)
        return Coefficients(jacobian, advection, transport, sensed, rows[..., -2, :], rows[..., -1, :])

    def transforms(self, wavenumbers: np.ndarray) -> np.ndarray:
        """For each wavenumber a column with K̂ of each field, or 0 for a field without a kernel."""
        columns = np.zeros((*np.shape(wavenumbers), len(self.names), 1))
        for name, kernel in self._kernels.items():
            columns[..., self.names.index(name), 0] = kernel.transform(wavenumbers, self._dimension)
        return columns


def transport_coefficient(model: Model, row: str, column: str) -> Expr:
    """The coefficient of Δ(column) in the equation of `row`, by diffusion and taxis."""
    if row in model.signals:
        return model.signals[row].diffusion if row == column else 0
    species = model.species[row]
    if row == column:
        # A diffusion M·F'' that follows from a potential is 0·∞ where the species has died out.
        return substitute(species.terms["diffusion"], {row: symbol(row) + ALMOST_ZERO})
    return -species.terms["mobility"] * species.terms.get(f"sensitivity.{column}", 0)

"""A model's equations, linearised about a uniform state: tau ∂t y = J y − A ∂x y + T ∂xx y.

Laplacians in the terms make T a polynomial, T₁ + T₂ Δ + T₃ Δ².
A kernel adds K̂(k)·S to J in its signal's row. K̂ is its Fourier transform, and S the production's Jacobian.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl

from ..errors import InputError
from ..expressions import Expr, Program, as_constant, derivative, substitute, symbol
from ..tolerances import ALMOST_ZERO
from .derived import Gradient, Laplacian
from .equations import Model
from .tensors import contracted

# A term such as tanh(|∇v|)/|∇v| has only a limit where v is flat, so it is evaluated at two faint gradients.
FAINT_GRADIENTS, HAS_LIMIT = (1e-100, -1e-90), {"rtol": 1e-9, "atol": 1e-50}


class Coefficients(NamedTuple):
    """The values of the linear terms. The last axes run over the fields, and any others over states."""

    jacobian: np.ndarray
    advection: np.ndarray
    #: T₁, T₂ and T₃, on an axis before those of the fields.
    transport: np.ndarray
    #: S, the Jacobian of the productions that kernels act on. Its other rows are 0.
    sensed: np.ndarray
    #: For each field, its reactions and its own velocity.
    reactions: np.ndarray
    velocities: np.ndarray

    def system(self, wavenumbers: np.ndarray, transforms: np.ndarray) -> np.ndarray:
        """J + K̂S − ikA − k²T, which acts on the amplitudes of a wave exp(ikx)."""
        k = wavenumbers[..., None, None]
        even = self.jacobian + transforms * self.sensed - k**2 * transport_at(self.transport, k**2)
        return even - 1j * k * self.advection if self.advection.any() else even


def transport_at(transport: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """T for a wave with these k². The powers lie along the third axis from the end."""
    first, *others = np.moveaxis(transport, -3, 0)
    return sum(((-squares) ** power * part for power, part in enumerate(others, 1)), first + 0 * squares)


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

    :param direction: the unit vector along which the waves vary. Components that are left out are 0.
    :param dimension: the space's, for a kernel's transform. With 0, a model with a kernel is refused.
    :raises InputError: if the model has a term that acts on a wave in another way.
    """

    def __init__(self, model: Model, direction: Sequence[float] = (1,), dimension: int = 0) -> None:
        if model.fluid:
            raise InputError("the model has a fluid")
        #: A wave averages out in a compartment, so those count as inputs.
        self.names = names = model.typed_names
        self._dimension = dimension
        self._kernels = {name: signal.kernel for name, signal in model.signals.items() if signal.kernel}
        productions = {name: model.signals[name].terms["production"] for name in self._kernels}
        if model.derived.laplacians_in(
            *(part for each in model.equations.values() for part in each.velocity)
        ):
            raise InputError("a velocity holds a Laplacian")
        has_gradient = any(model.derived.holds(term, (Gradient, Laplacian)) for term in productions.values())
        if self._kernels and (has_gradient or not dimension):
            raise InputError("the model has a kernel")
        gradients = {key: part for key, part in model.derived.items() if isinstance(part, Gradient)}
        components = {axis: as_constant(part) for axis, part in enumerate(direction) if part}

        def by_gradient(term: Expr, field: str) -> Expr:
            along = [(key, part.axis) for key, part in gradients.items() if part.field == field]
            return sum(components[axis] * derivative(term, key) for key, axis in along if axis in components)

        reactions = [model.equations[name].reaction for name in names]
        velocities = [
            ufl.as_ufl(
                sum(
                    components[axis] * part
                    for axis, part in enumerate(model.equations[name].velocity)
                    if axis in components
                )
            )
            for name in names
        ]
        jacobian, advection, transport, sensed = [], [], [], []
        for row, reaction, velocity in zip(names, reactions, velocities):
            for column in names:
                carried = derivative(velocity * symbol(row), column) if model.equations[row].velocity else 0
                steered = symbol(row) * by_gradient(velocity, column)
                jacobian.append(derivative(reaction, column))
                advection.append(carried - by_gradient(reaction, column))
                transport.append(transport_coefficient(model, row, column, direction=direction) - steered)
                sensed.append(derivative(productions[row], column) if row in productions else 0)
        for power in range(2, highest_power(model) + 1):
            transport += [
                transport_coefficient(model, row, column, power) for row in names for column in names
            ]
        terms = [*jacobian, *advection, *sensed, *transport, *reactions, *velocities]
        self._program = Program(list(map(model.derived.without_laplacians, terms)))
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
        for table, gradient in zip(tables, FAINT_GRADIENTS):
            values = self._program.run({**inputs, **dict.fromkeys(self._gradients, gradient)})
            for column, value in enumerate(values):
                table[..., column] = value
        if self._gradients and not np.allclose(tables[0], tables[1], equal_nan=True, **HAS_LIMIT):
            raise InputError("a term has no limit where the fields are flat")
        rows = tables[0].reshape(*shape, -1, count)
        matrices = rows[..., :-2, :].reshape(*shape, -1, count, count)
        jacobian, advection, sensed = np.moveaxis(matrices[..., :3, :, :], -3, 0)
        return Coefficients(
            jacobian, advection, matrices[..., 3:, :, :], sensed, rows[..., -2, :], rows[..., -1, :]
        )

    def transforms(self, wavenumbers: np.ndarray) -> np.ndarray:
        """For each wavenumber a column with K̂ of each field, or 0 for a field without a kernel."""
        columns = np.zeros((*np.shape(wavenumbers), len(self.names), 1))
        for name, kernel in self._kernels.items():
            columns[..., self.names.index(name), 0] = kernel.transform(wavenumbers, self._dimension)
        return columns


def highest_power(model: Model) -> int:
    """The highest power of the Laplacian in the linearised equations."""
    powers = [
        each.power + (name in model.species) for name in model.equations for each in model.laplacians_of(name)
    ]
    return max(powers, default=1)


def transport_coefficient(
    model: Model, row: str, column: str, power: int = 1, direction: Sequence[float] | None = None
) -> Expr:
    """The coefficient of a power of Δ(column) in the equation of `row`.

    :param direction: a matrix counts with its part along this unit vector, or else with its isotropic part.
    """
    equation, species = model.equations[row], model.species.get(row)

    def by_laplacian(term: Expr, power: int) -> Expr:
        laplacians = model.derived.laplacians_in(term).items()
        return sum(derivative(term, key) for key, each in laplacians if each == Laplacian(column, power))

    def coefficient(key: str) -> Expr:
        if direction is None or key not in equation.tensors:
            return equation.terms.get(key, 0)
        vector = list(map(as_constant, direction))
        return contracted(vector, equation.tensors[key], vector)

    found = by_laplacian(equation.reaction, power)
    if species is None:
        return found + (coefficient("diffusion") if (row, power) == (column, 1) else 0)
    if power > 1:
        return found + species.terms["mobility"] * by_laplacian(
            species.external + species.own_drift, power - 1
        )
    if row != column:
        return found - species.terms["mobility"] * coefficient(f"sensitivity.{column}")
    # A diffusion M·F'' that follows from a potential is 0·∞ where the species has died out.
    return found + substitute(coefficient("diffusion"), {row: symbol(row) + ALMOST_ZERO})

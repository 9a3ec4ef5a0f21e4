"""One PETSc matrix from the blocks of several fields' derivatives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..schemes.sampling import Sampling
from .quantities import Tangent


class Layer(NamedTuple):
    """A field's values, or its rates, at some places."""

    name: str
    places: Any


@dataclass(frozen=True)
class Submatrix:
    """Entries of a Jacobian, by their layers' global numbers. Those in the row −1 don't count.

    The pattern is fixed, and whoever made the block writes into `entries` again and again.
    """

    row_layer: Layer
    column_layer: Layer
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, matrix: PETSc.Mat, row_layer: Layer, column_layer: Layer) -> "Submatrix":
        """A copy of a matrix."""
        offsets, columns, entries = matrix.getValuesCSR()
        return cls(
            row_layer, column_layer, np.repeat(row_layer.places.numbers, np.diff(offsets)), columns, entries
        )

    @classmethod
    def diagonal(cls, entries: np.ndarray, layer: Layer) -> "Submatrix":
        return cls(layer, layer, layer.places.numbers, layer.places.numbers, entries)


class _Stack:
    """A numbering of several layers, in which each rank holds its part of one layer after the other."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self.layers = list(dict.fromkeys(layers))
        self.comm = layers[0].places.comm
        counts = np.array([np.diff(layer.places.ranges) for layer in self.layers])
        by_rank = counts.sum(axis=0)
        self._starts = (np.cumsum(by_rank) - by_rank) + (np.cumsum(counts, axis=0) - counts)
        self.sizes = (int(by_rank[self.comm.rank]), int(by_rank.sum()))

    def numbers(self, layer: Layer, own_numbers: np.ndarray) -> np.ndarray:
        """The stack's numbers for the layer's. −1 stays, and PETSc ignores it."""
        ranges = layer.places.ranges
        owners = np.searchsorted(ranges, own_numbers, side="right") - 1
        owners[own_numbers < 0] = 0
        stacked = self._starts[self.layers.index(layer), owners] + own_numbers - ranges[owners]
        return np.where(own_numbers < 0, -1, stacked).astype(PETSc.IntType)


def stacked(layers: Sequence[Layer], blocks: Sequence[Submatrix]) -> PETSc.Mat:
    """The square matrix over these layers that has these blocks."""
    return _preallocated(_Stack(layers), _Stack(layers), blocks)


def _preallocated(rows: _Stack, columns: _Stack, blocks: Sequence[Submatrix]) -> PETSc.Mat:
    matrix = PETSc.Mat().create(rows.comm)
    matrix.setSizes([rows.sizes, columns.sizes])
    matrix.setType("aij")
    matrix.setPreallocationCOO(
        np.concatenate([rows.numbers(block.row_layer, block.rows) for block in blocks]),
        np.concatenate([columns.numbers(block.column_layer, block.columns) for block in blocks]),
    )
    _fill(matrix, blocks)
    return matrix


def _fill(matrix: PETSc.Mat, blocks: Sequence[Submatrix]) -> None:
    matrix.setValuesCOO(np.concatenate([block.entries for block in blocks]))


def _sampler(stack: _Stack, own: _Stack, sampling: Sampling) -> PETSc.Mat:
    """The matrix that maps the fields' own layers to the layers of `stack`."""
    by_name, blocks = {layer.name: layer for layer in own.layers}, []
    for layer in stack.layers:
        source = by_name[layer.name]
        if layer == source:
            blocks.append(Submatrix.diagonal(np.ones(layer.places.owned), layer))
        else:
            blocks.append(Submatrix.of(sampling.matrix(source.places, layer.places), layer, source))
    return _preallocated(stack, own, blocks)


class StackedMatrix:
    """The derivative of the rates at the fields' `own` layers by the values there.

    A block may refer to a field at other places, such as the cell means of a signal. The chain rule is
    then a product with the constant matrices that sample the fields and gather the rates.
    """

    def __init__(self, own: Sequence[Layer], blocks: Sequence[Submatrix], sampling: Sampling) -> None:
        self._blocks = blocks
        rows = _Stack([*own, *(block.row_layer for block in blocks)])
        columns = _Stack([*own, *(block.column_layer for block in blocks)])
        self._matrix = self._layered = _preallocated(rows, columns, blocks)
        self._factors = None
        if len(rows.layers) + len(columns.layers) > 2 * len(own):
            gather, sample = (_sampler(stack, _Stack(own), sampling) for stack in (rows, columns))
            self._factors = (gather.transpose(), self._layered, sample)
            self._matrix = PETSc.Mat.matMatMult(*self._factors)

    def assembled(self) -> PETSc.Mat:
        """The matrix, with the blocks' present entries."""
        _fill(self._layered, self._blocks)
        if self._factors:
            PETSc.Mat.matMatMult(*self._factors, result=self._matrix)
        return self._matrix


class NonlocalPart:
    """The part of that derivative which passes through gradients, kernels, integrals and the fluid.

    As a matrix it would be wide or full, so it is only ever multiplied with.
    """

    def __init__(self, own: Sequence[Layer], blocks: Sequence[Submatrix], sampling: Sampling) -> None:
        self._blocks = blocks
        rows = _Stack([block.row_layer for block in blocks])
        self._columns = _Stack([block.column_layer for block in blocks])
        self._layered = _preallocated(rows, self._columns, blocks)
        self._sampler = _sampler(rows, _Stack(own), sampling)
        self._inputs, self._by_layer = self._layered.createVecs()
        self._product = self._sampler.createVecRight()

    def product(self, tangent: Tangent, lasts: bool) -> Callable[[Mapping[str, np.ndarray]], np.ndarray]:
        """A function that multiplies changes of the blocks by the nonlocal part, as it is now.

        :param lasts: whether it must stay the same after the next call.
        """
        _fill(self._layered, self._blocks)
        layered = self._layered.copy() if lasts else self._layered

        def multiply(changes: Mapping[str, np.ndarray]) -> np.ndarray:
            parts = [tangent(name, places, changes) for name, places in self._columns.layers]
            np.concatenate(parts, out=self._inputs.array)
            layered.mult(self._inputs, self._by_layer)
            self._sampler.multTranspose(self._by_layer, self._product)
            return self._product.array_r

        return multiply

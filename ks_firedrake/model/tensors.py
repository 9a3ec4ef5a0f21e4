"""A diffusion or a sensitivity that is a matrix."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import ufl

from ..errors import InputError
from ..expressions import Expr, evaluate, names_in, probes
from ..tolerances import NEARLY_SAME

#: A list of rows.
Tensor = list[list[Expr]]

_SEQUENCES = list | tuple | np.ndarray


def rows_of(term: Any) -> list[list[Any]] | None:
    """The entries of a term that is a matrix, or None for any other term."""
    if isinstance(term, ufl.classes.Expr):
        if len(term.ufl_shape) != 2:
            return None
        term = [
            [term[row, column] for column in range(term.ufl_shape[1])] for row in range(term.ufl_shape[0])
        ]
    term = term.tolist() if isinstance(term, np.ndarray) else term
    if not (isinstance(term, _SEQUENCES) and any(isinstance(row, _SEQUENCES) for row in term)):
        return None
    if len(term) > 3 or not all(isinstance(row, _SEQUENCES) and len(row) == len(term) for row in term):
        raise InputError("a matrix needs a row and a column for each direction, as in [[1, 0], [0, 2]].")
    return [list(row) for row in term]


def entries_by_key(key: str, tensor: Tensor) -> dict[str, Expr]:
    """Each entry under its own key, such as diffusion[1][2]. Rows and columns count from 1."""
    return {f"{key}[{i}][{j}]": entry for i, row in enumerate(tensor, 1) for j, entry in enumerate(row, 1)}


def isotropic_part(tensor: Tensor) -> Expr:
    """The mean of the diagonal, which is the mean of n·tensor·n over all directions n."""
    return sum(row[index] for index, row in enumerate(tensor)) / len(tensor)


def contracted(left: Sequence[Any], tensor: Tensor, right: Sequence[Any]) -> Expr:
    """left·tensor·right."""
    return ufl.as_ufl(sum(a * entry * b for a, row in zip(left, tensor) for entry, b in zip(row, right)))


def _probed(tensor: Tensor) -> np.ndarray:
    """Its finite values at many inputs, as a stack of matrices."""
    inputs = probes(set().union(*(names_in(entry) for row in tensor for entry in row)))
    # Far out, a periodic function of two equal formulas would differ by their round-off.
    inputs = {name: values ** (1 / 20) for name, values in inputs.items()}
    values = np.array([[evaluate(entry, inputs, 500) for entry in row] for row in tensor]).T
    return values[np.isfinite(values).all(axis=(1, 2))]


def is_anisotropic(tensor: Tensor) -> bool:
    """Whether it changes with a rotation of the axes. A multiple of I does not, nor does a 2D rotation."""
    values = _probed(tensor)
    sizes = NEARLY_SAME * np.abs(values).max(axis=(1, 2), keepdims=True, initial=0)
    turns = [np.outer(a, b) - np.outer(b, a) for a, b in combinations(np.eye(len(tensor)), 2)]
    return not len(values) or any((np.abs(values @ turn - turn @ values) > sizes).any() for turn in turns)


def check_diffusion_tensor(tensor: Tensor) -> None:
    """Refuse one that is not symmetric; or, if it is constant, not positive semidefinite."""
    values = _probed(tensor)
    sizes = NEARLY_SAME * np.abs(values).max(axis=(1, 2), initial=0)
    for i, j in combinations(range(len(tensor)), 2):
        if (np.abs(values[:, i, j] - values[:, j, i]) > sizes).any():
            raise InputError(f"must be symmetric, but [{i + 1}][{j + 1}] differs from [{j + 1}][{i + 1}].")
    if not any(names_in(entry) for row in tensor for entry in row) and is_indefinite(values).any():
        lowest = np.linalg.eigvalsh(values[0])[0]
        raise InputError(f"must be positive semidefinite, but has the eigenvalue {lowest:.3g}.")


def is_indefinite(matrices: np.ndarray) -> np.ndarray:
    """Whether each symmetric matrix has an eigenvalue that is negative beyond round-off."""
    values = np.linalg.eigvalsh(matrices)
    return values[:, 0] < -NEARLY_SAME * np.abs(values).max(initial=0)


def principal_axes(tensors: Sequence[Tensor], inputs: Mapping[str, float]) -> np.ndarray:
    """The eigenvectors of the tensors' symmetric parts, as rows."""
    matrices = np.nan_to_num(
        [[[evaluate(entry, inputs) for entry in row] for row in each] for each in tensors]
    )
    return np.linalg.eigh(matrices + matrices.swapaxes(1, 2))[1].swapaxes(1, 2).reshape(-1, len(tensors[0]))

"""Compiles scalar UFL expressions into a C loop, through Firedrake's compiler and its cache."""

import ctypes
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from ..runtime.internals import compile_c
from .nodes import Node
from .program import Program
from .symbols import AT_FIRST, AT_SECOND, UNIFORM, Expr, Slot, array_name

# Fast math, Firedrake's default, would hide NaN and reorder sums that must cancel exactly.
_FLAGS = ("-fno-fast-math", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd")

_NO_BYTES = ctypes.c_char * 0
_RECORDINGS: list[list["Loop"]] = []

_TEMPLATE = """\
#include <math.h>
#include <stdint.h>

/* See Pieces.packed. */
static inline double spline(const double *table, double x)
{{
  const double place = fmin(fmax(floor((x - table[0]) / table[1]), 0), table[2] - 1);
  const double offset = x - (table[0] + place * table[1]);
  const int order = table[3];
  double value = 0;
  for (int k = 0; k < order; k++) value = value * offset + table[4 + order * (int)place + k];
  return value;
}}

void loop(int64_t count, void **arrays)
{{
  {setup}
  /* Summing block by block keeps the round-off near one unit on any mesh. */
  for (int64_t start = 0; start < count; start += 64) {{
    const int64_t stop = start + 64 < count ? start + 64 : count;
    {open_block}
    /* The formulas can use vector instructions. The stores cannot, since two links may share a node. */
    #pragma omp simd
    for (int64_t i = start; i < stop; i++) {{
      {formulas}
    }}
    for (int64_t i = start; i < stop; i++) {{
      {stores}
    }}
    {close_block}
  }}
  {finish}
}}
"""


def _is_uniform(name: str) -> bool:
    return name == "t" or name.endswith(UNIFORM)


def _address(array: np.ndarray) -> int:
    """NumPy's own way takes three times as long, which counts on a small mesh."""
    return ctypes.addressof(_NO_BYTES.from_buffer(array)) if array.flags.writeable else array.ctypes.data


def compiled(source: str, comm: MPI.Comm) -> ctypes.CDLL:
    """The library for some C code, with strict floating-point arithmetic."""
    return compile_c(source, _FLAGS, comm)


class Loop(NamedTuple):
    """A call of a kernel that C code can repeat, as function(length, arrays). Those are addresses."""

    function: int
    length: int
    arrays: int
    #: The objects that own the memory behind those addresses.
    owners: tuple


@contextmanager
def recording() -> Iterator[list[Loop]]:
    """Collects each loop that runs meanwhile."""
    _RECORDINGS.append([])
    try:
        yield _RECORDINGS[-1]
    finally:
        _RECORDINGS.pop()


class Kernel:
    """A loop that stores some expressions and sums others.

    `stores` pairs a C statement with an expression, as in `("out[i] += {}", expr)`. `targets` are the
    float arrays and `indices` the int32 arrays that the statements use. Inputs are renamed, so no
    name from a model reaches the C code.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        stores: Sequence[tuple[str, Expr]] = (),
        sums: Sequence[Expr] = (),
        targets: Sequence[Slot] = (),
        indices: Sequence[Slot] = (),
    ) -> None:
        self._program = Program([expr for _, expr in stores] + list(sums))
        #: This rank's sums, from the last run of the loop.
        self.sums = np.zeros(len(sums))
        # By address, so that the loop sees what is assigned to a Constant.
        addresses = [node.value.ctypes.data for node in self._program.of_kind("parameter")]
        self._parameters = np.array(addresses, dtype=np.uintp)
        self._tables = [node.value.packed for node in self._program.of_kind("spline")]
        inputs = [node.value for node in self._program.of_kind("input")]
        self._inputs = list(dict.fromkeys(array_name(name) for name in inputs))
        self._uniform = [name for name in self._inputs if _is_uniform(name)]
        self._arrays = [name for name in self._inputs if not _is_uniform(name)]
        self._numbers = np.zeros(len(self._uniform))
        self._named: list[tuple[str, np.dtype]] = [(name, np.dtype(float)) for name in self._arrays]
        self._named += [(slot, np.dtype(float)) for slot in targets]
        self._named += [(slot, np.dtype(np.int32)) for slot in indices]

        self._bound: list[np.ndarray | None] = [None] * len(self._named)
        fixed = [self.sums, self._parameters, self._numbers, *self._tables]
        self._pointers = (ctypes.c_void_p * (len(self._named) + len(fixed)))()
        self._pointers[len(self._named) :] = [array.ctypes.data for array in fixed]
        self.source = self._source([statement for statement, _ in stores], targets, indices)
        self._loop = compiled(self.source, comm).loop
        self._loop.argtypes = (ctypes.c_int64, ctypes.c_void_p)
        self._loop.restype = None
        self._address = ctypes.cast(self._loop, ctypes.c_void_p).value or 0

    def __call__(self, count: int, data: Mapping[str, Any]) -> np.ndarray:
        """Loop over `count` items with the arrays in `data`, and return this rank's sums."""
        self._bind(data)
        self._loop(count, self._pointers)
        if _RECORDINGS:
            _RECORDINGS[-1].append(self.bound(count, data))
        return self.sums.copy()

    def bound(self, count: int, data: Mapping[str, Any]) -> Loop:
        """That call, for C code to make."""
        self._bind(data)
        pointers, numbers = type(self._pointers).from_buffer_copy(self._pointers), self._numbers.copy()
        pointers[len(self._named) + 2] = _address(numbers)
        return Loop(self._address, count, ctypes.addressof(pointers), (self, pointers, numbers, *self._bound))

    def _bind(self, data: Mapping[str, Any]) -> None:
        for slot, (name, dtype) in enumerate(self._named):
            array = data[name]
            if array is not self._bound[slot]:  # most are the last call's, and an address is slow to get
                if array.dtype != dtype or not array.flags.c_contiguous:
                    raise TypeError(f"{name} must be a contiguous array of {dtype}")
                self._bound[slot], self._pointers[slot] = array, _address(array)
        for slot, name in enumerate(self._uniform):
            self._numbers[slot] = data[name]

    def _source(self, statements: list[str], targets: Sequence[Slot], indices: Sequence[Slot]) -> str:
        pointers = [f"const double *restrict in{slot}" for slot in range(len(self._arrays))]
        pointers += [f"double *restrict {slot.variable}" for slot in targets]
        pointers += [f"const int32_t *restrict {slot.variable}" for slot in indices]
        pointers += ["double *sums", "const double **parameters", "const double *numbers"]
        pointers += [f"const double *table{slot}" for slot in range(len(self._tables))]
        setup = [f"{pointer} = arrays[{slot}];" for slot, pointer in enumerate(pointers)]

        body, varying = list[str](), set[Node]()
        for node in self._program.nodes:
            if varying.intersection(node.operands) or (node.kind == "input" and not _is_uniform(node.value)):
                varying.add(node)
            line = f"const double {self._variable(node)} = {self._definition(node)};"
            (body if node in varying else setup).append(line)
        buffers = {node: f"buffer{self._variable(node)}" for node in self._program.results}
        setup += [f"double {buffer}[64];" for buffer in buffers.values()]
        body += [f"{buffer}[i - start] = {self._variable(node)};" for node, buffer in buffers.items()]
        results = [f"{buffers[node]}[i - start]" for node in self._program.results]
        stores = [statement.format(result) + ";" for statement, result in zip(statements, results)]
        stores += [f"block{k} += {result};" for k, result in enumerate(results[len(statements) :])]

        slots = range(len(self.sums))
        return _TEMPLATE.format(
            setup="\n  ".join(setup + [f"long double sum{k} = 0;" for k in slots]),
            open_block=" ".join(f"double block{k} = 0;" for k in slots),
            formulas="\n      ".join(body),
            stores="\n      ".join(stores),
            close_block=" ".join(f"sum{k} += block{k};" for k in slots),
            finish=" ".join(f"sums[{k}] = sum{k};" for k in slots),
        )

    def _variable(self, node: Node) -> str:
        return f"n{self._program.nodes[node]}"

    def _definition(self, node: Node) -> str:
        operands = [self._variable(operand) for operand in node.operands]
        if node.kind == "integer":
            return f"{node.value}.0"
        if node.kind == "parameter":
            return f"*parameters[{self._program.of_kind('parameter').index(node)}]"
        if node.kind == "spline":
            return f"spline(table{self._program.of_kind('spline').index(node)}, {operands[0]})"
        if node.kind != "input":
            return node.operation[0].format(*operands)
        if _is_uniform(node.value):
            return f"numbers[{self._uniform.index(node.value)}]"
        name = array_name(node.value)
        index = {AT_FIRST: "first[i]", AT_SECOND: "second[i]", "": "i"}[node.value.removeprefix(name)]
        return f"in{self._arrays.index(name)}[{index}]"

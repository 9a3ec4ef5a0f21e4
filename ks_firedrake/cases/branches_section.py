"""[branches]: the parameter of a bifurcation diagram, and its range."""

from collections.abc import Collection
from typing import Any

from ..errors import InputError, unknown
from .table import Table


def read_branches(case: Table, parameters: Collection[str]) -> dict[str, Any]:
    """The arguments of `branches`."""
    if "branches" not in case:
        return {}
    section = case.table("branches", ["parameter", "range", "depth"])
    name, ends = section.text("parameter"), section.series("range")
    if name not in parameters:
        raise InputError(f"branches.parameter: {unknown('parameter', name, parameters)}")
    if len(ends) != 2 or ends[0] == ends[1]:
        raise InputError("branches.range: expected the first and the last value, as in [4, 8].")
    return {"parameter": name, "range": ends, "depth": section.count("depth", 1, least=0)}

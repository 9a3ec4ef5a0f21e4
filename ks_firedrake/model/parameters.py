"""A model's parameters, and the one way in which all that is computed from them keeps up with them."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from numbers import Real
from typing import Any, TypeVar, cast

from firedrake import Constant
from mpi4py import MPI

from ..errors import InputError, unknown
from ..runtime.parallel import anywhere
from .derived import Coefficient
from .equations import Model

_Method = TypeVar("_Method", bound=Callable[..., Any])


class Parameters(Mapping[str, float]):
    """The values of a model's named Constants. Assign to an entry to change it."""

    def __init__(self, model: Model, comm: MPI.Comm) -> None:
        self._named, self._comm = model.named, comm
        self._numbers = [constant.values() for constant in model.constants]
        self._functions = [each.function for each in model.derived.values() if isinstance(each, Coefficient)]
        #: What all the Constants and Functions held when the scheme last took them up.
        self.accepted = self.present()

    def __getitem__(self, name: str) -> float:
        return float(self._constants(name)[0])

    def __setitem__(self, name: str, value: float) -> None:
        if not (isinstance(value, Real | Constant) and math.isfinite(value)):
            raise InputError(f"the parameter {name} must be a finite number, not {value!r}.")
        for constant in self._constants(name):
            constant.assign(float(value))

    def __contains__(self, name: object) -> bool:
        return name in set(self)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(name for name, constant in self._named if not constant.ufl_shape))

    def __len__(self) -> int:
        return len(set(iter(self)))

    def __repr__(self) -> str:
        return repr(dict(self))

    def _constants(self, name: str) -> list[Constant]:
        if name not in self:
            raise unknown("parameter", name, self)
        return [constant for each, constant in self._named if each == name]

    def present(self) -> list[bytes]:
        """What all the model's Constants and Functions hold now, named or not."""
        arrays = self._numbers + [function.dat.data_ro for function in self._functions]
        return [values.tobytes() for values in arrays]

    def differ_from(self, earlier: list[bytes]) -> bool:
        """Whether they have changed on any rank since `present` gave that."""
        return anywhere(self._comm, self.present() != earlier)


def until_changed(method: _Method) -> _Method:
    """Keeps a method's results until other values of `self.parameters` are accepted.

    There is one result for each set of positional arguments. Of named ones, such as `t`, the last count.
    """

    @wraps(method)
    def kept(self: Any, *key: Any, **when: Any) -> Any:
        results, accepted = vars(self).setdefault("_until_changed", {}), self.parameters.accepted
        entry = results.get((method, key))
        if entry is None or entry[0] is not accepted or entry[1] != when:
            entry = results[method, key] = accepted, when, method(self, *key, **when)
        return entry[2]

    return cast(_Method, kept)

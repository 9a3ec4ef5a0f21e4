"""[time]: how long a case runs, and in which steps."""

from ..errors import InputError, about
from ..integrators.bdf import HIGHEST_ORDER
from ..integrators.error_control import check_tolerance
from ..integrators.integrator import Integrator
from .model_section import python_object, users_code
from .table import Table

_KEYS = ["dt", "end", "tolerance", "order", "integrator", "start", "max_dt"]
_KEYS += ["stop_at_density", "stop_when_steady"]
_MOST_STEPS = 1e12


class TimeSection:
    """Its attributes are the keys of [time]. Without that table, which only a run needs, `dt` is 0."""

    def __init__(self, case: Table) -> None:
        time = case.table("time", _KEYS)
        is_given = "time" in case
        self.start: float = time.number("start", 0) if is_given else 0.0
        self.dt: float = time.number("dt", above=0) if is_given else 0.0
        self.end: float = time.number("end", above=self.start) if is_given else 0.0
        self.max_dt: float | None = time.number("max_dt", None, above=0)
        self.tolerance: float | None = time.number("tolerance", None, above=0)
        self.stop_at_density: float | None = time.number("stop_at_density", None, above=0)
        self.stop_when_steady = "stop_when_steady" in time and time.flag("stop_when_steady", False)
        check_tolerance("time.tolerance:", self.tolerance)
        span = self.end - self.start
        if self.tolerance is None and span > _MOST_STEPS * self.dt:
            raise InputError(
                f"time.dt: would take {span / self.dt:.0e} steps. Raise it, or set time.tolerance."
            )
        if self.max_dt and span / self.max_dt > _MOST_STEPS:
            raise InputError(f"time.max_dt: would take {span / self.max_dt:.0e} steps. Raise it.")
        # The default is not recorded, so that it follows a tolerance that is set or removed later.
        order = time.number("order", None)
        if order is not None and order not in range(1, HIGHEST_ORDER + 1):
            raise InputError(
                f"time.order: must be a whole number from 1 to {HIGHEST_ORDER}; it is {order:g}."
            )
        self.order: int | None = time.keep("order", order and int(order))
        self.integrator = self._read_integrator(time) if "integrator" in time else None

    def _read_integrator(self, time: Table) -> Integrator:
        if self.order:
            raise InputError("time.order: give it or time.integrator, which has its own order, not both.")
        kind = python_object(time, "integrator")
        if not (isinstance(kind, type) and issubclass(kind, Integrator)):
            raise InputError("time.integrator: must name a subclass of Integrator.")
        with about("time.integrator"), users_code():
            return kind()

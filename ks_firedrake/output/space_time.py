"""A 1D run's fields at many more times than its frames, for the picture of space against time."""

from collections.abc import Mapping

import numpy as np

from ..runtime.parallel import gather
from ..simulation.simulation import Simulation

# It keeps at most so many nodes, and from so many times up to twice as many.
_MOST_PLACES, _TIMES = 600, 300


class SpaceTime:
    """It stays empty unless the mesh is an interval that is never refined. Rank 0 has the values."""

    def __init__(self) -> None:
        self._times: list[float] = []
        self._places: dict[str, np.ndarray] = {}
        self._rows: dict[str, list[np.ndarray]] = {}
        self._nodes: dict[str, np.ndarray] = {}
        self._interval = 0.0

    def record(self, simulation: Simulation, is_last: bool = False) -> None:
        t, comm = simulation.t, simulation.scheme.comm
        if simulation.scheme.mesh.geometric_dimension > 1 or simulation.refinement:
            return
        if self._times and t <= self._times[-1] + self._interval * (not is_last):
            return
        self._times.append(t)
        for name in simulation.fields:
            field = simulation.past.state[name]
            if name not in self._nodes:
                x = gather(comm, field.graph.positions[:, 0])
                chosen = np.linspace(0, len(x) - 1, min(len(x), _MOST_PLACES)).round().astype(int)
                self._nodes[name] = np.argsort(x)[chosen]
                self._places[name] = x[self._nodes[name]]
            self._rows.setdefault(name, []).append(gather(comm, field.values)[self._nodes[name]])
        if len(self._times) > 2 * _TIMES:
            even, self._interval = np.linspace(self._times[0], t, _TIMES, retstep=True)
            self._keep(np.unique(np.searchsorted(self._times, even)))

    def _keep(self, rows: np.ndarray) -> None:
        self._times = [self._times[row] for row in rows]
        self._rows = {name: [values[row] for row in rows] for name, values in self._rows.items()}

    def arrays(self) -> dict[str, np.ndarray]:
        """On rank 0: `t`; and for each field, `x_NAME` and `values_NAME`, which has a row for each time."""
        places = {f"x_{name}": x for name, x in self._places.items()}
        values = {f"values_{name}": np.array(rows) for name, rows in self._rows.items()}
        return {"t": np.array(self._times)} | places | values

    def restore(self, arrays: Mapping[str, np.ndarray], until: float) -> None:
        """From `arrays()`, without what came after that time."""
        self._times = arrays["t"].tolist()
        self._rows = {key[7:]: list(rows) for key, rows in arrays.items() if key.startswith("values_")}
        self._keep(np.flatnonzero(arrays["t"] <= until))

"""What stored runs and snapshots have in common: fields at some times, as arrays, Functions and figures."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, unknown
from ..storage.series import Frame

if TYPE_CHECKING:
    from firedrake import Function
    from matplotlib.figure import Figure

# A time names a frame up to this fraction of the gap to the next one, so that it may be typed rounded.
_SAME_TIME = 1e-3


class Results(ABC):
    """Each method takes a field's name and one of `times`; None stands for the last.

    With a fluid, "fluid_velocity" and "fluid_pressure" are fields too, at the vertices.
    """

    #: The times of the frames.
    times: np.ndarray
    #: What a figure's title says in place of the time.
    occasion: str | None = None

    @abstractmethod
    def _frame_at(self, index: int) -> Frame: ...

    @abstractmethod
    def field(self, name: str, t: float | None = None) -> "Function":
        """The field as a Firedrake Function, which can also start another run."""

    def arrays(self, name: str, t: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """A field as two arrays: its nodes, sorted and with a row of coordinates each, and its values.

        :param name: the field.
        :param t: one of `times`; None for the last.
        """
        return self._frame(name, t).nodes(name)

    def sample(self, name: str, t: float | None, points: ArrayLike) -> np.ndarray:
        """A field's values at points.

        :param name: the field.
        :param t: one of `times`; None for the last.
        :param points: their last axis holds the coordinates. In 1D, plain numbers will do.
        :raises InputError: if there is no such frame, or a point lies outside the mesh.
        """
        frame, points = self._frame(name, t), np.asarray(points, dtype=float)
        if frame.dimension == 1 and (points.ndim < 2 or points.shape[-1] != 1):
            points = points[..., None]
        if points.ndim == 0 or points.shape[-1] != frame.dimension or not np.isfinite(points).all():
            raise InputError(
                f"a point needs {frame.dimension} finite coordinates; the shape is {points.shape}."
            )
        rows = points.reshape(-1, frame.dimension)
        values, is_inside = frame.sample(name, rows)
        if not is_inside.all():
            raise InputError(f"the point {rows[~is_inside][0].tolist()} lies outside the mesh.")
        return values.reshape(points.shape[:-1] + values.shape[1:])

    def line(
        self, name: str, t: float | None, start: Sequence[float], end: Sequence[float], count: int = 200
    ) -> tuple[np.ndarray, np.ndarray]:
        """A field along a line, as two arrays: the distances from its start, and the values.

        :param name: the field.
        :param t: one of `times`; None for the last.
        :param start: a point.
        :param end: another.
        :param count: of evenly spaced points.
        """
        points = np.linspace(np.ravel(start), np.ravel(end), count)
        return np.linalg.norm(points - points[0], axis=1), self.sample(name, t, points)

    def figure(self, name: str, t: float | None = None) -> "Figure":
        """A Matplotlib figure of the field, which shows in a notebook and has `savefig`.

        :param name: the field.
        :param t: one of `times`; None for the last.
        """
        from ..figures.single import field_figure

        return field_figure(self._frame(name, t), name, self.occasion)

    def _frame(self, name: str, t: float | None) -> Frame:
        frame = self._frame_at(self._index(t))
        if name not in frame.fields:
            raise unknown("field", name, frame.fields)
        return frame

    def _index(self, t: float | None) -> int:
        if not len(self.times):
            raise InputError("there are no frames. Set output.frames or output.times, and run the case.")
        if t is None:
            return len(self.times) - 1
        distances = np.abs(self.times - t)
        index = len(distances) - 1 - int(distances[::-1].argmin())
        gaps = np.abs(self.times - self.times[index])
        if not distances[index] <= _SAME_TIME * (gaps[gaps > 0].min() if gaps.any() else abs(t)):
            nearest = " and ".join(f"{time:.9g}" for time in np.sort(self.times[distances.argsort()[:2]]))
            raise InputError(f"there is no frame at t = {t:.9g}; the nearest are at {nearest}.")
        return index

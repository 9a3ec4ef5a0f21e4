"""Says how the data's extent compares with the mesh's, since neither has a unit."""

import numpy as np

from ..expressions import COORDINATES

Box = tuple[np.ndarray, np.ndarray]
# Extents that differ by this factor, and sides that are stretched by this one, deserve a warning.
_OTHER_UNITS, _STRETCHED = 20, 1.05


def compare_points(points: np.ndarray, box: Box) -> tuple[str, list[str]]:
    """Their range beside the mesh's, and a warning if it is far larger or smaller."""
    lowest, highest = points.min(axis=0), points.max(axis=0)
    ranges = [
        f"{axis} from {low:.4g} to {high:.4g} (the mesh: {lower:.4g} to {upper:.4g})"
        for axis, low, high, lower, upper in zip(COORDINATES, lowest, highest, *box)
    ]
    ratio = np.max(highest - lowest) / np.max(box[1] - box[0])
    if ratio == 0 or 1 / _OTHER_UNITS < ratio < _OTHER_UNITS:
        return ", ".join(ranges), []
    return ", ".join(ranges), [f"its points span {ratio:.4g} times the mesh. Are both in the same units?"]


def compare_pixels(shape: tuple[int, ...], size: tuple[list[float], str] | None, box: Box) -> list[str]:
    """How large the pixels are in the file and on the mesh; and a warning if they lose their shape."""
    on_mesh = (box[1] - box[0]) / shape
    own, unit = (size[0][: len(shape)], size[1]) if size else ([1.0] * min(len(shape), 2), "")
    said = f"a pixel covers {_sides(on_mesh)} of the mesh"
    said += f", and is {_sides(own)} {unit} in the file" if size else ", and has no size in the file"
    stretch = on_mesh[: len(own)] / own
    if not stretch.max() > _STRETCHED * stretch.min() > 0:
        return [said]
    extent = f"{_sides(np.multiply(own, shape[: len(own)]))} {unit or 'pixels'}"
    return [
        said,
        f"its {extent} are stretched over the mesh's {_sides(box[1] - box[0])}, and lose their shape",
    ]


def _sides(lengths: np.ndarray | list[float]) -> str:
    return " × ".join(f"{length:.4g}" for length in lengths)

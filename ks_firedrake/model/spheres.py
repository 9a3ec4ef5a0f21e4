"""The measure of a sphere, which kernels and radial meshes share."""

import math


def sphere_area(dimensions: int) -> float:
    """The area of the unit sphere in so many dimensions: 2, 2π, 4π and so on."""
    return 2 * math.pi ** (dimensions / 2) / math.gamma(dimensions / 2)

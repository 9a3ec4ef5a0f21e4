"""Measures a changing pattern when it is most pronounced, so that no measure depends on a cycle's phase."""

import math

import numpy as np

from ..system.state import Field
from .pattern import peaks_and_wavelength

# The contrast must rise and fall by this fraction around a crest. Less may be the steps' error.
_SWING = 0.01
# Crests whose contrasts agree to this fraction are equally pronounced, like the halves of a standing wave.
_EQUAL = 0.05
_MOST_KEPT = 100


class Crests:
    """The moments at which a field's contrast, its maximum less its minimum, has a local maximum in time."""

    def __init__(self) -> None:
        #: A row for each crest: the time, the contrast, the number of peaks, and the wavelength or NaN.
        self.rows: list[list[float]] = []
        self._trough = math.inf
        self._candidate: tuple[float, float, Field] | None = None

    def record(self, t: float, field: Field, least: float) -> None:
        """:param least: the contrast below which the field has no pattern."""
        contrast = float(np.ptp(field.span))
        if self._candidate is None:
            self._trough = min(self._trough, contrast)
            if contrast > max((1 + _SWING) * self._trough, least):
                self._candidate = t, contrast, field
            return
        when, highest, strongest = self._candidate
        if contrast > highest:
            self._candidate = t, contrast, field
        elif contrast < (1 - _SWING) * highest:
            peaks, wavelength = peaks_and_wavelength(strongest)
            self.rows = [*self.rows[1 - _MOST_KEPT :], [when, highest, peaks, wavelength or math.nan]]
            self._candidate, self._trough = None, contrast

    def strongest(self, since: float) -> tuple[int, float | None] | None:
        """The peaks and the wavelength at the highest crest since a time; None if there was no crest."""
        recent = [row[1:] for row in self.rows if row[0] >= since]
        if not recent:
            return None
        highest = max(contrast for contrast, _, _ in recent)
        equals = [row for row in recent if row[0] >= (1 - _EQUAL) * highest]
        _, peaks, wavelength = max(equals, key=lambda row: (row[1], row[0]))
        return int(peaks), None if math.isnan(wavelength) else wavelength

"""Times as labs write them: with a unit, as on a clock, or in a column's name."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import InputError, unknown
from .notation import CLOCK, quantity

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ms": "ms|msec",
    "s": "s|secs?|seconds?|h+:mm:ss",
    "min": "mins?|minutes?|m+:ss",
    "h": "h|hrs?|hours?|h+:mm",
    "d": "d|days?",
}
_VALUE = rf"(?P<value>{CLOCK.pattern}|\d*[.,]?\d+(?:e[-+]?\d+)?)"
_UNIT = rf"(?P<unit>{'|'.join(_SPELLINGS.values())})(?![^\W_])"
_WORD_START = r"(?<![^\W_])"
# t = 24, 24 h, day 3, t24, and 24 alone.
_IN_A_NAME = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_WORD_START}(?:t|time) ?[=:] ?{_VALUE}(?: ?{_UNIT})?",
        rf"(?<![\d.,]){_VALUE} ?{_UNIT}",
        rf"{_WORD_START}(?P<unit>day|hour)[ _]?{_VALUE}",
        rf"{_WORD_START}(?P<may_count>t|time)[ _]?{_VALUE}(?P<unit>)$",
        rf"^{_VALUE}(?P<unit>)$",
    )
]


def unit_of_time(text: str) -> str | None:
    """The key in `SECONDS_IN` that a text spells."""
    return next((unit for unit, words in _SPELLINGS.items() if re.fullmatch(words, text.lower())), None)


def check_time_unit(unit: str | None) -> None:
    if unit is not None and unit not in SECONDS_IN:
        raise unknown("time_unit", unit, SECONDS_IN)


def time_in(name: str) -> re.Match[str] | None:
    """With the groups `value` and `unit`."""
    return next(filter(None, (pattern.search(name) for pattern in _IN_A_NAME)), None)


def times_in_names(names: Sequence[str]) -> tuple[list[float], list[str]] | None:
    """The time and the unit that each name gives. None if one gives none, or they count as t1, t2 do."""
    matches = [match for match in map(time_in, names) if match]
    if len(matches) < len(names):
        return None
    found = [_time(match["value"], match["unit"] or "") for match in matches]
    times, units = [time for time, _ in found], [unit for _, unit in found]
    if "may_count" in matches[0].groupdict() and times == list(range(1, len(times) + 1)):
        return None
    return times, units


def _time(value: str, unit: str) -> tuple[float, str]:
    if CLOCK.fullmatch(value):
        return on_a_clock(value)
    return (quantity(value.replace(",", "."), ".") or (np.nan, ""))[0], unit


def on_a_clock(cell: str) -> tuple[float, str]:
    """The time in its first part's unit, and the form of the clock in place of a unit."""
    parts = [abs(float(part)) for part in cell.replace(",", ".").split(":")]
    time = sum(part / 60**place for place, part in enumerate(parts))
    return -time if cell.startswith("-") else time, "h:mm:ss" if len(parts) == 3 else "h:mm or m:ss"


def in_one_unit(
    times: np.ndarray, units: Sequence[str], stated: str, wanted: str | None
) -> tuple[np.ndarray, str]:
    """The times, and what to say of their unit.

    :param units: of each time, as its cell gives it, or one for all.
    :param stated: the unit in the header.
    :param wanted: the model's. Without it, numbers stay as they are, and h:mm:ss becomes seconds.
    """
    forms = sorted({unit for unit, time in zip(units, times) if unit and time} or set(filter(None, units)))
    header = unit_of_time(stated)
    own = {form: "h" if form == "h:mm:ss" else unit_of_time(form) for form in forms}
    if "h:mm or m:ss" in own:
        own["h:mm or m:ss"] = "min" if "h:mm:ss" in own else header or wanted
        if own["h:mm or m:ss"] not in ("h", "min"):
            raise InputError('has times that may be h:mm or m:ss. Set time_unit = "h" or "min".')
    is_clock = any(":" in form for form in forms)
    if not wanted and not is_clock and len({own[form] or form for form in forms}) <= 1:
        return times, "".join(f" in {form}" for form in forms[:1])
    target = wanted or (header or "s" if is_clock else None)
    if None in own.values() or not target:
        raise InputError(
            f'has times in {" and ".join(forms)}. Give the model\'s unit, as in time_unit = "h".'
        )
    own[""] = header or (own[forms[0]] if len(forms) == 1 else target)
    factors = {form: SECONDS_IN[unit or target] / SECONDS_IN[target] for form, unit in own.items()}
    converted = times * np.array([factors.get(unit, 1.0) for unit in units])
    advice = "" if wanted else " (time_unit chooses another)"
    # 0:01:01 is 61 s, and not a hair less.
    return np.array([float(f"{time:.13g}") for time in converted]), f" in {target}{advice}"

"""What a column's name says: its unit, and whether it is a coordinate, the time, a field or a replicate."""

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum

from ..expressions import COORDINATES
from .times import unit_of_time

_LENGTHS = {"m", "km", "cm", "mm", "μm", "um", "nm", "micron", "microns", "px", "pixel", "pixels"}
_PLACES = {"position", "pos", "coordinate", "coord", "centroid", "centre", "center", "location", "distance"}
_ALONG_A_LINE = {"", "r", "radius", "radial", "depth", "height", "arc length"}
_TIMES = {"t", "time", "timepoint", "time point", "elapsed", "elapsed time", "zeit", "temps", "tiempo"}
_REPLICATES = {"rep", "replicate", "replica", "repeat", "trial", "run", "sample", "well", "exp", "experiment"}
_STATISTICS = {
    *("sd", "std", "stdev", "stddev", "dev", "deviation", "se", "sem", "stderr", "err", "error"),
    *("ci", "cv", "var", "variance", "sigma", "σ", "uncertainty", "min", "max"),
}
_TEMPERATURE = re.compile(r"[°º].*|(?i:deg.*|celsius|kelvin)|[CKF]")
#: What exports call a first column that only counts the rows.
COUNTERS = ("", "#", "<>", "row", "index", "no", "no.", "nr", "id", "unnamed: 0")
_SUMMARY = re.compile(r"(?i)(mean|average|avg|median|sum|total|sd|std|stdev|sem|min|max|count|n)[.:]?")


class Match(IntEnum):
    """How plainly a name says a thing. The plainest column gets the role."""

    EXACT = 0
    #: In another letter case, or with a unit.
    RESPELT = 1
    #: As in "Position X" or "Elapsed time".
    DESCRIBED = 2
    #: As in "Depth" on a line, or "Incubation time".
    SUGGESTED = 3


def folded(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", unicodedata.normalize("NFKC", name)).lstrip("#% ").strip().casefold()


def split_unit(name: str) -> tuple[str, str]:
    """From "x (mm)", "x [mm]", "x / mm", "x, mm" or "x in mm"."""
    match = re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|(?:[/,]| in )\s*(\S.*))", name, re.DOTALL)
    return (match[1], match[2] or match[3] or "") if match else (name, "")


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", folded(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)))


def match_name(name: str, wanted: str) -> Match | None:
    if name == wanted:
        return Match.EXACT
    is_respelt = folded(name) == folded(wanted) or folded(split_unit(name)[0]) == folded(wanted)
    return Match.RESPELT if is_respelt else None


def match_axis(name: str, axis: str, dimension: int) -> Match | None:
    if match_name(name, axis) is not None:
        return match_name(name, axis)
    words = _words(split_unit(name)[0])
    rest = " ".join(word for word in words if word not in _LENGTHS and word not in _PLACES)
    numbered = rf"(points|coordinates) {COORDINATES.index(axis)}"  # as ParaView has them
    if re.fullmatch(rf"(pos|coord)?{axis}(pos|coord|m)?|{numbered}", rest):
        return Match.DESCRIBED
    is_a_place = bool(rest) or not _PLACES.isdisjoint(words)
    return Match.SUGGESTED if (axis, dimension) == ("x", 1) and rest in _ALONG_A_LINE and is_a_place else None


def match_time(name: str, unit_below: str = "") -> Match | None:
    stem, unit = split_unit(name)
    if _TEMPERATURE.fullmatch(unit or unit_below.strip("()[]")):
        return None
    if match_name(name, "t") is not None:
        return Match.DESCRIBED if name == "T" else match_name(name, "t")
    words = _words(stem)
    rest = " ".join(word for word in words if not unit_of_time(word))
    if rest in _TIMES or (len(words) == 1 and not rest and words[0] not in ("d", "h", "s", "ms", "min")):
        return Match.RESPELT if rest == "time" else Match.DESCRIBED
    return Match.SUGGESTED if "time" in words else None


def time_unit_in(name: str) -> str:
    """From "Time (h)", "time_h" or "Hours"."""
    stem, unit = split_unit(name)
    return unit or next((word for word in _words(stem) if unit_of_time(word)), "")


def is_summary(label: str) -> bool:
    return bool(_SUMMARY.fullmatch(label))


def is_statistic(name: str) -> bool:
    """Whether a column describes the scatter of a measurement, and is not the measurement itself."""
    return "±" in name or not _STATISTICS.isdisjoint(_words(split_unit(name)[0].replace(".", "")))


def is_unit(text: str) -> bool:
    return folded(text) in _LENGTHS or bool(re.fullmatch(r"[(\[].*[)\]]|[°%].*|\S+/\S+|-|s|h|min", text))


def names_replicates(name: str) -> bool:
    return not _REPLICATES.isdisjoint(_words(name))


def without_number(name: str) -> str:
    """The stem of "u 2", "u_rep2", "u (B)" or pandas' "u.1"; nothing of "Replicate 2"."""
    stem = re.sub(r"[\s_.(\[#-]*(\d+|(?<![^\W_])[A-Z])[)\]]?$", "", name)
    return re.sub(rf"(?i)(^|[\s_.(\[-]+)({'|'.join(_REPLICATES)})$", "", stem)


def are_numbered(names: Sequence[str]) -> bool:
    """Whether the names are the same but for a count: 1, 2, 3; A, B, C; or none, .1, .2."""
    if len(set(map(without_number, names))) > 1:
        return False
    counts = [re.findall(r"(\d+|(?<![^\W_])[A-Z])[)\]]?$", name) for name in names]
    numbers = [
        0 if not count else int(count[0], 10) if count[0].isdigit() else ord(count[0]) - 64
        for count in counts
    ]
    first = 1 if all(counts) else 0
    return len(set(names)) == 1 or sorted(numbers) == list(range(first, first + len(names)))


def are_anonymous(names: Sequence[str]) -> bool:
    """Whether they say nothing of their columns, as V1, V2 or a, b, c do."""
    letters = [ord(name) for name in names if len(name) == 1]
    is_alphabet = len(letters) == len(names) and letters == list(range(letters[0], letters[0] + len(names)))
    return is_alphabet or len({re.sub(r"[-\d.]+", "", name) for name in names}) == 1

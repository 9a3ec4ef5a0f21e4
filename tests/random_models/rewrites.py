"""Other ways to write a case. Each gives the new case, and how to read the first one's fields from it."""

import copy
import re
from dataclasses import dataclass, field

_DEFAULTS = {
    "species": {"external": 0, "growth": 0},
    "signals": {"tau": 1, "decay": 0, "production": 0, "signed": False},
}
_SOURCE = {"species": "growth", "signals": "production"}


@dataclass
class Rewritten:
    case: dict
    #: The first case's field is (this one's − shift)/factor.
    factors: dict = field(default_factory=dict)
    shifts: dict = field(default_factory=dict)
    #: From the first case's points, by point and direction, to this one's.
    place: object = lambda points: points
    #: Whether it is discretised in the same way. If not, it need only converge to the same answer.
    is_exact: bool = True


def equations(case):
    return [(kind, name, terms) for kind in _SOURCE for name, terms in case["model"].get(kind, {}).items()]


def summands(formula):
    """Those that stand outside any bracket."""
    parts, depth, start = [], 0, 0
    for index, letter in enumerate(formula):
        depth += (letter == "(") - (letter == ")")
        if not depth and formula.startswith(" + ", index):
            parts, start = [*parts, formula[start:index]], index + 3
    return [*parts, formula[start:]]


def _substituted(case, meanings, gradients=None):
    """A copy, with names replaced in all formulas. `gradients` gives the factor of a field's gradient."""

    def replace(match):
        if match["graded"] is None:
            return meanings.get(match[0], match[0])
        return f"({(gradients or {}).get(match['graded'], 1)}*{match[0]})"

    def visit(entry):
        if isinstance(entry, dict):
            return {key: visit(each) for key, each in entry.items()}
        if isinstance(entry, list):
            return list(map(visit, entry))
        return (
            re.sub(r"grad\((?P<graded>\w+)\)|\b[a-z]\w*", replace, entry) if isinstance(entry, str) else entry
        )

    return copy.deepcopy(case) | {key: visit(case[key]) for key in ("model", "initial")}


def _scale(table, key, factor, default=None):
    if table.get(key, default) is not None:
        table[key] = f"{factor!r}*({table.get(key, default)})"


def _scale_boundary(terms, value, flux):
    for side, condition in terms.get("boundary", {}).items():
        if isinstance(condition, dict):
            _scale(condition, "flux", flux)
        elif condition != "outflow":
            _scale(terms["boundary"], side, value)


def _rescaled(case, length, time, sizes):
    """With x, t and each field multiplied by these."""
    dimension = len(case["mesh"]["lower"]) + case["mesh"].get("radial", 1) - 1
    meanings = {name: f"({name}/{size!r})" for name, size in (sizes | {"t": time}).items()}
    meanings |= {name: f"({name}/{length!r})" for name in "xyr"}
    meanings["integral"] = f"{length**-dimension!r}*integral"
    new = _substituted(case, meanings, {name: length / size for name, size in sizes.items()})
    for kind, name, terms in equations(new):
        size = sizes[name]
        _scale(new["initial"], name, size)
        if "kernel" in terms:
            _scale(terms, "kernel", length**-dimension)
            _scale(terms, "production", size)
            terms["radius"] *= length
            continue
        _scale(terms, "diffusion", length**2 / time, 1)
        _scale(terms, _SOURCE[kind], size / time)
        _scale(terms, "decay", 1 / time)
        _scale(terms, "mobility", size)
        _scale(terms, "external", length**2 / time)
        for other in terms.get("sensitivity", {}):
            _scale(terms["sensitivity"], other, length**2 / time / sizes[other])
        if "velocity" in terms:
            terms["velocity"] = [f"{length / time!r}*({part})" for part in terms["velocity"]]
        _scale_boundary(terms, size, size * length / time)
    new["mesh"]["upper"] = [length * each for each in case["mesh"]["upper"]]
    new["time"] |= {key: time * case["time"][key] for key in ("dt", "end")}
    return Rewritten(new, sizes, place=lambda points: length * points)


def other_units(case, random):
    sizes = {name: 10.0 ** random.randint(-12, 15) for _, name, _ in equations(case)}
    for _, name, terms in equations(case):
        if name in case["model"].get("species", {}):
            terms.setdefault("mobility", name)
    return _rescaled(case, 10.0 ** random.randint(-6, 3), 10.0 ** random.randint(-3, 5), sizes)


def _free_signals(case):
    """Those that have no bound, whatever their values."""
    signals = case["model"].get("signals", {})
    return [name for name, terms in signals.items() if terms.get("signed") or terms.get("tau") == 0]


def sign_flipped(case, random):
    names = _free_signals(case)
    if not names:
        return None
    flipped = random.choice(names)
    return _rescaled(
        case, 1.0, 1.0, {name: -1.0 if name == flipped else 1.0 for _, name, _ in equations(case)}
    )


def zero_shifted(case, random):
    signals = case["model"].get("signals", {})
    # A velocity would carry the shift too, and a signal of mean 0 has no choice of its zero.
    names = [
        name
        for name in _free_signals(case)
        if "velocity" not in signals[name]
        and (signals[name].get("tau") or signals[name].get("decay", "0") != "0")
    ]
    if not names:
        return None
    name, shift = random.choice(names), random.choice([-5, 3])
    new = _substituted(case, {name: f"({name} - {shift})"})
    terms = new["model"]["signals"][name]
    terms["production"] = f"{terms.get('production', 0)} + {shift}*({terms.get('decay', 0)})"
    for table, keys in ((new["initial"], [name]), (terms.get("boundary", {}), terms.get("boundary", {}))):
        table |= {key: f"{shift} + {table[key]}" for key in keys if isinstance(table.get(key), str)}
    return Rewritten(new, shifts={name: shift}, is_exact=False)


def mirrored(case, random):
    if "radial" in case["mesh"]:
        return None
    new = _substituted(case, {"x": "(1 - x)"})
    for _, _, terms in equations(new):
        if "velocity" in terms:
            terms["velocity"][0] = f"-({terms['velocity'][0]})"
        sides = terms.get("boundary", {})
        terms |= (
            {"boundary": {{"1": "2", "2": "1"}.get(side, side): each for side, each in sides.items()}}
            if sides
            else {}
        )
    # The seam's own node, and the diagonals of triangles, have no mirror image.
    is_exact = "periodic" not in case["mesh"] and len(case["mesh"]["lower"]) == 1
    return Rewritten(
        new,
        place=lambda points: [1, 0][: points.shape[1]] + points * [-1, 1][: points.shape[1]],
        is_exact=is_exact,
    )


def defaults_spelt_out(case, random):
    new, mesh = copy.deepcopy(case), case["mesh"]
    axes = [k for k, axis in enumerate("xy"[: len(mesh["lower"])]) if axis not in mesh.get("periodic", [])]
    for kind, name, terms in equations(new):
        if "kernel" in terms:
            continue
        terms |= _DEFAULTS[kind] | terms
        terms["boundary"] = {str(2 * k + end): {"flux": 0} for k in axes for end in (1, 2)} | terms.get(
            "boundary", {}
        )
        terms.setdefault("velocity", [0] * len(mesh["lower"]))
        if kind == "species":
            others = [other for _, other, _ in equations(new) if other != name]
            terms["sensitivity"] = dict.fromkeys(others, 0) | terms.get("sensitivity", {})
    new["time"]["start"] = 0
    return Rewritten(new)


def numbers_as_parameters(case, random):
    numbers = {}

    def named(match):
        return numbers.setdefault(match[0], f"p{len(numbers)}")

    def visit(entry):
        if isinstance(entry, dict):
            return {key: visit(each) for key, each in entry.items()}
        if isinstance(entry, list):
            return list(map(visit, entry))
        return re.sub(r"\d+\.\d+", named, entry) if isinstance(entry, str) else entry

    new = copy.deepcopy(case) | {key: visit(case[key]) for key in ("model", "initial")}
    new["model"]["parameters"] = {name: float(number) for number, name in numbers.items()}
    return Rewritten(new)


def equivalent_keys(case, random):
    """A decay becomes a production; a sensitivity a velocity; and the mobility's factor a sensitivity's."""
    new = copy.deepcopy(case)
    for kind, name, terms in equations(new):
        if terms.get("decay", "0") != "0":
            terms["production"] = f"{terms.get('production', 0)} - ({terms.pop('decay')})*{name}"
        if kind == "signals" or not terms.get("sensitivity") or "external" in terms:
            continue
        mobility = terms.get("mobility", name)
        if not mobility.startswith(f"{name}*") and mobility != name:
            continue
        # Without its mobility's zero, a species has no bound that would stop its growth.
        if "growth" in terms or terms.get("boundary"):
            continue
        factor, terms["mobility"] = "1" + mobility.removeprefix(name), name
        terms["sensitivity"] = {other: f"({factor})*({each})" for other, each in terms["sensitivity"].items()}
        if "velocity" not in terms and random.random() < 0.5:
            pulls = terms.pop("sensitivity")
            terms["velocity"] = " + ".join(f"({each})*grad({other})" for other, each in pulls.items())
    return None if new == case else Rewritten(new, is_exact=False)


def unrelated_field(case, random):
    """It copies a term of another field, with the other sign, and runs out."""
    new = copy.deepcopy(case)
    sources = [str(terms.get(_SOURCE[kind], 1)) for kind, _, terms in equations(case)]
    kind, sink = random.choice(list(_SOURCE)), random.choice(summands(random.choice(sources)))
    new["model"].setdefault(kind, {})["extra"] = {"diffusion": 0.05, _SOURCE[kind]: f"-2*({sink})"}
    new["initial"]["extra"] = 0.05
    return Rewritten(new, is_exact=False)


def on_another_mesh(case, random):
    """A disk for its radius, and a strip of triangles or rectangles for an interval."""
    if len(case["mesh"]["lower"]) > 1 or case["mesh"].get("radial") == 3:
        return None
    if "radial" not in case["mesh"]:
        new = _substituted(case, {"integral": "8*integral"})
        pattern = random.choice(["alternating", "boxes", "crossed", "right"])
        new["mesh"] |= {"lower": [0, 0], "upper": [1, 0.125], "cells": [32, 4], "pattern": pattern}
        for _, _, terms in equations(new):
            if "kernel" in terms:
                return None
            terms.get("velocity", []).append(0)
        return Rewritten(new, place=lambda points: points * [1, 0] + [0, 0.055], is_exact=False)
    radius = "sqrt(x^2 + y^2)"
    new = _substituted(case, {"x": radius}) | {"mesh": {"shape": "disk", "cells": 28}}
    for _, _, terms in equations(new):
        if "velocity" in terms:  # it starts with the radius as a factor
            terms["velocity"] = [axis + terms["velocity"][0].removeprefix(radius) for axis in "xy"]
        if terms.get("boundary"):
            terms["boundary"] = {"1": terms["boundary"]["2"]}
    return Rewritten(new, place=lambda points: 0.998 * points * [0.8, 0.6], is_exact=False)


REWRITES = {
    each.__name__: each
    for each in (
        other_units,
        sign_flipped,
        zero_shifted,
        mirrored,
        defaults_spelt_out,
        numbers_as_parameters,
        equivalent_keys,
        unrelated_field,
        on_another_mesh,
    )
}

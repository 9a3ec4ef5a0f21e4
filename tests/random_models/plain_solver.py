"""A plain solver for case files on the unit interval or square. It shares no code with the package.

It knows only the formulas. It has finite volumes, Rusanov's flux between limited slopes, and explicit steps.
"""

import ast
import itertools
import math
import re
from functools import cache

import numpy as np
import scipy.signal
import scipy.sparse
import scipy.sparse.linalg

_ALONG = (np.arange(6) + 0.5) / 6
# Where a mobility ends, if it does.
_DENSITIES = np.linspace(0, 4, 4001)[1:]


class Vector(list):
    def __abs__(self):
        return np.sqrt(dot(self, self))


def dot(first, second):
    return sum(a * b for a, b in zip(first, second))


class _ComparisonsAsNumbers(ast.NodeTransformer):
    def visit_Compare(self, node):
        self.generic_visit(node)
        product, operands = ast.Constant(1.0), [node.left, *node.comparators]
        for (left, right), operator in zip(itertools.pairwise(operands), node.ops):
            product = ast.BinOp(product, ast.Mult(), ast.Compare(left, [operator], [right]))
        return product

    def visit_Call(self, node):
        """These get their argument as text, since they evaluate it on the cells."""
        if node.func.id in ("mean", "integral", "grad"):
            return ast.Call(node.func, [ast.Constant(ast.unparse(node.args[0]))], [])
        return self.generic_visit(node)


@cache
def _compiled(text):
    # Explicit steps would switch a term on and off where its field runs out, and so overdraw that field.
    text = re.sub(r"\((\w) > 0\)", r"min(max(\1, 0)/0.004, 1)", text)
    tree = ast.parse(text.replace("^", "**").replace("if(", "where("), mode="eval")
    return compile(ast.fix_missing_locations(_ComparisonsAsNumbers().visit(tree)), text, "eval")


_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "sqrt", "sin", "cos", "tanh", "where", "pi")}
_FUNCTIONS |= {"max": np.maximum, "min": np.minimum, "dot": dot}


def value(formula, names):
    return eval(_compiled(str(formula)), _FUNCTIONS, names)


def uses(formula, name):
    return name in _compiled(str(formula)).co_names


class PlainSolver:
    """`fields` holds each field's values on the cells, with an index for each direction."""

    def __init__(self, case, cells):
        model, mesh = case["model"], case["mesh"]
        self.species, self.signals = model.get("species", {}), model.get("signals", {})
        self.equations, self.h, self.t = self.species | self.signals, 1 / cells, 0.0
        self.axes = "xy"[: len(mesh["lower"])]
        self.wraps = [axis in mesh.get("periodic", []) for axis in self.axes]
        self.shape, self.radial = (cells,) * len(self.axes), mesh.get("radial")
        edges = np.linspace(0, 1, cells + 1)
        self.centres = self._grid([edges[:-1] + self.h / 2] * len(self.axes))
        self.faces = [
            self._grid([edges if other == axis else edges[:-1] + self.h / 2 for other in self.axes])
            for axis in self.axes
        ]
        power = self.radial or 1
        sphere = 2 * math.pi ** (power / 2) / math.gamma(power / 2) if self.radial else 1
        shells = sphere * np.diff(edges**power).reshape(self.centres["x"].shape) / power
        self.volumes = shells * self.h ** (len(self.axes) - 1) + np.zeros(self.shape)
        self.areas = [sphere * self.faces[0]["x"] ** (power - 1) * self.h ** (len(self.axes) - 1), shells]
        self.elliptic = [
            name for name, each in self.signals.items() if "kernel" in each or each.get("tau") == 0
        ]
        self.fields = {
            name: value(case["initial"].get(name, 0), self.centres) + np.zeros(self.shape)
            for name in self.equations
        }
        self.lowest = {
            name: -np.inf if each.get("signed") or self.fields[name].min() < 0 else 0
            for name, each in self.equations.items()
        }
        self.highest = {name: self._bound(name) for name in self.equations}
        self._matrices = {}

    def _grid(self, coordinates):
        return dict(zip(self.axes, np.meshgrid(*coordinates, indexing="ij", sparse=True)))

    def _bound(self, name):
        """A mobility's zero is one, unless a velocity can compress the species beyond it."""
        terms = self.equations[name]
        mobility = terms.get("mobility", name)
        others = [each for each in [*self.equations, "x", "y"] if each != name and uses(mobility, each)]
        if name in self.signals or others or "velocity" in terms:
            return np.inf
        return _DENSITIES[value(mobility, {name: _DENSITIES}) <= 0].min(initial=np.inf)

    @np.errstate(all="ignore")
    def run(self, end):
        while True:
            for name in self.elliptic:
                self.fields[name] = self._settled(name)
            if self.t >= end:
                return self.fields
            self._pace = 500.0
            rates = {name: self._rate(name) for name in self.equations if name not in self.elliptic}
            dt = min(1 / self._pace, end - self.t)
            for name, rate in rates.items():
                self.fields[name] = np.clip(
                    self.fields[name] + dt * rate, self.lowest[name], self.highest[name]
                )
            self.t = end if dt == end - self.t else self.t + dt

    def _names(self, places, fields, gradient):
        def integral(formula):
            return np.sum(self.volumes * value(formula, self._in_cells()))

        def mean(formula):
            return integral(formula) / self.volumes.sum()

        return {**places, **fields, "t": self.t, "integral": integral, "mean": mean, "grad": gradient}

    def _in_cells(self):
        return self._names(self.centres, self.fields, self._gradient)

    def _gradient(self, name):
        return Vector(sum(_ends(self._slope(name, axis), axis)) / 2 for axis in range(len(self.axes)))

    def _padded(self, values, axis):
        """With one more cell at either end."""
        ends = (-1, 0) if self.wraps[axis] else (0, -1)
        return np.concatenate([values.take([ends[0]], axis), values, values.take([ends[1]], axis)], axis)

    def _slope(self, name, axis):
        """On the faces. At a wall, it is that on the next face."""
        inner = np.diff(self._padded(self.fields[name], axis), axis=axis) / self.h
        return inner if self.wraps[axis] else self._padded(inner.take(range(1, self.shape[0]), axis), axis)

    def _on_faces(self, axis):
        def gradient(name):
            along = [sum(_ends(self._padded(part, axis), axis)) / 2 for part in self._gradient(name)]
            along[axis] = self._slope(name, axis)
            return Vector(along)

        means = {name: sum(_ends(self._padded(each, axis), axis)) / 2 for name, each in self.fields.items()}
        return self._names(self.faces[axis], means, gradient)

    def _beside(self, names, axis):
        """The same, a quarter of a cell to either side of the faces."""
        key = self.axes[axis]
        for side in (-1, 1):
            place = names[key] + side * self.h / 4
            yield names | {key: place % 1 if self.wraps[axis] else np.clip(place, self.h / 4, 1 - self.h / 4)}

    def _diffusion(self, name, names, axis, left, right):
        """The mean between the two values, and the harmonic mean of the two sides."""
        formula = self.equations[name].get("diffusion", 1)
        values = [left + share * (right - left) for share in _ALONG] if uses(formula, name) else [left]
        sides = list(self._beside(names, axis)) if uses(formula, self.axes[axis]) else [names]
        means = [sum(value(formula, side | {name: each}) for each in values) / len(values) for side in sides]
        return len(sides) / sum(np.divide(1.0, each) for each in means) + np.zeros(left.shape)

    def _carried(self, name, names, axis):
        """A function for the flux of a density by taxis and by the velocity."""
        terms, key = self.equations[name], self.axes[axis]
        sides = list(self._beside(names, axis))
        slopes = {other: self._slope(other, axis) for other in terms.get("sensitivity", {})}
        force = 0
        if "external" in terms and not _jumps(terms):
            below, above = (
                value(terms["external"], names | {key: names[key] + gap}) for gap in (-1e-6, 1e-6)
            )
            force = (below - above) / 2e-6
        formulas = [
            terms.get("mobility", 0),
            *terms.get("sensitivity", {}).values(),
            *terms.get("velocity", []),
        ]
        sides = sides if any(uses(each, key) for each in formulas) else [names]

        def flux(density):
            total = 0
            for side in sides:
                here = side | {name: density}
                pull = sum(
                    value(terms["sensitivity"][other], here) * slope for other, slope in slopes.items()
                )
                total = total + value(terms.get("mobility", name), here) * (pull + force)
                total = total + (density * value(terms["velocity"][axis], here) if "velocity" in terms else 0)
            return total / len(sides) + np.zeros(density.shape)

        return flux if slopes or "external" in terms or "velocity" in terms else None

    def _fixed(self, name, names, axis):
        """For either end: its number, the index of its faces, its condition, and any fixed value."""
        for end in [] if self.wraps[axis] else (0, 1):
            condition = self.equations[name].get("boundary", {}).get(str(2 * axis + end + 1), {"flux": 0})
            index = (slice(None),) * axis + (-end,)
            is_value = not isinstance(condition, dict) and condition != "outflow"
            yield (
                end,
                index,
                condition,
                (value(condition, names) + np.zeros(names[name].shape))[index] if is_value else None,
            )

    def _with_wall_values(self, axis):
        names = self._on_faces(axis)
        for name in self.equations:
            for _, index, _, fixed in self._fixed(name, names, axis):
                if fixed is not None:
                    names[name][index] = fixed
        return names

    def _rate(self, name):
        terms, field, net, pace = self.equations[name], self.fields[name], 0, 0
        for axis in range(len(self.axes)):
            flux, speed = self._flux(name, axis)
            net = net - np.diff(self.areas[axis] * flux, axis=axis) / self.volumes
            pace += speed * (1.5 if self.radial and axis == 0 else 1)
        names = self._in_cells()
        reaction = value(terms.get("growth", terms.get("production", 0)), names)
        self._pace = max(self._pace, pace / terms.get("tau", 1))
        return (net + reaction - value(terms.get("decay", 0), names) * field) / terms.get("tau", 1)

    def _flux(self, name, axis):
        """Through the faces; and the rate of change that a stable step must resolve."""
        names, padded = self._with_wall_values(axis), self._padded(self.fields[name], axis)
        left, right = (each.copy() for each in _ends(padded, axis))
        widths, ends = np.full(left.shape, self.h), list(self._fixed(name, names, axis))
        for end, index, _, fixed in ends:
            if fixed is not None:
                (left, right)[end][index], widths[index] = fixed, self.h / 2
                self.lowest[name] = -np.inf if np.min(fixed) < 0 else self.lowest[name]
        diffusion = self._diffusion(name, names, axis, left, right)
        flux, speed, carried = -diffusion * (right - left) / widths, 0.0, self._carried(name, names, axis)
        if carried:
            behind, ahead = _ends(right - left, axis)
            halves = np.where(behind * ahead > 0, behind * ahead / (behind + ahead), 0)
            halves = _ends(self._padded(halves, axis), axis)
            inside = widths == self.h
            left, right = left + halves[0] * inside, right - halves[1] * inside
            left, right = (np.maximum(each, self.lowest[name]) for each in (left, right))
            at_left, between, at_right = map(carried, (left, (left + right) / 2, right))
            nudge = 1e-6
            speeds = [(carried(left + nudge) - at_left) / nudge, (carried(right + nudge) - at_right) / nudge]
            speeds += [2 * (between - each) / (np.abs(right - left) + nudge) for each in (at_left, at_right)]
            speed = np.minimum(np.abs(speeds).max(axis=0), 20)
            flux += (at_left + at_right - speed * (right - left)) / 2
        if _jumps(self.equations[name]):  # Rusanov's diffusion would flatten the density's step there
            below, above = (
                value(self.equations[name]["external"], side) for side in self._beside(names, axis)
            )
            flux += value(self.equations[name].get("mobility", name), names) * (below - above) / self.h
        if self.wraps[axis]:  # the first face is the last
            np.moveaxis(flux, axis, 0)[[0, -1]] = flux.take([0, -1], axis).mean(axis)
        for end, index, condition, fixed in ends:
            if condition == "outflow":
                velocity = value(self.equations[name]["velocity"][axis], names) + np.zeros(flux.shape)
                flux[index] = (np.clip(velocity, *[(None, 0), (0, None)][end]) * names[name])[index]
            elif fixed is None:
                flux[index] = (1 - 2 * end) * (value(condition["flux"], names) + np.zeros(flux.shape))[index]
        return flux, 3.2 * diffusion.max() / self.h**2 + 4 * np.max(speed) / self.h

    def _settled(self, name):
        terms, names = self.signals[name], self._in_cells()
        source = (self.volumes * value(terms.get("production", 0), names)).ravel()
        if "kernel" in terms:
            if name not in self._matrices:
                self._matrices[name] = self._between_shells(terms) if self.radial else self._stencil(terms)
            if self.radial:
                return self._matrices[name] @ source
            padded = source.reshape(self.shape)
            for axis, wraps in enumerate(self.wraps):
                reach = [
                    (len(self._matrices[name]) // 2 * (other == axis),) * 2 for other in range(padded.ndim)
                ]
                padded = np.pad(padded, reach, "wrap" if wraps else "constant")
            return scipy.signal.fftconvolve(padded, self._matrices[name], "valid")
        diagonal = self.volumes * value(terms.get("decay", 0), names)
        source, links = source.reshape(self.shape), []
        for axis in range(len(self.axes)):
            faces = self._with_wall_values(axis)
            links.append(
                self.areas[axis] * self._diffusion(name, faces, axis, faces[name], faces[name]) / self.h
            )
            for _, index, _, fixed in self._fixed(name, faces, axis):
                if fixed is not None:
                    diagonal[index] += 2 * links[-1][index]
                    source[index] += 2 * links[-1][index] * fixed
        is_free = not diagonal.any()
        if is_free:
            source, diagonal = source - self.volumes * source.sum() / self.volumes.sum(), 1e-7 * self.volumes
        if name not in self._matrices or not np.array_equal(diagonal, self._matrices[name][0]):
            self._matrices[name] = diagonal, scipy.sparse.linalg.splu(self._laplacian(links, diagonal))
        solution = self._matrices[name][1].solve(source.ravel()).reshape(self.shape)
        return solution - is_free * np.average(solution, weights=self.volumes)

    def _laplacian(self, links, diagonal):
        numbers, entries = np.arange(diagonal.size).reshape(self.shape), []
        for axis, weights in enumerate(links):
            parts = [*_ends(self._padded(numbers, axis), axis), weights]
            first, second, weights = (each.take(range(self.shape[0]), axis).ravel() for each in parts)
            entries += [(weights, first, first), (weights, second, second)]
            entries += [(-weights, first, second), (-weights, second, first)]
        values, rows, columns = map(np.concatenate, zip(*entries, (diagonal.ravel(), *[numbers.ravel()] * 2)))
        return scipy.sparse.csc_array((values, (rows, columns)))

    def _stencil(self, terms):
        steps = np.arange(-1 - int(terms["radius"] / self.h), 2 + int(terms["radius"] / self.h)) * self.h
        return self._kernel(
            terms, np.sqrt(sum(each**2 for each in self._grid([steps] * len(self.axes)).values()))
        )

    def _between_shells(self, terms):
        """The kernel's mean over the angle, for each pair of radii."""
        radii, angles = self.centres["x"], (np.arange(500) + 0.5) * np.pi / 500
        weights = np.sin(angles) ** (self.radial - 2)
        gaps, products = (radii[:, None] - radii) ** 2, 2 * np.outer(radii, radii)
        parts = (self._kernel(terms, np.sqrt(gaps + products * (1 - np.cos(angle)))) for angle in angles)
        return sum(weight * part for weight, part in zip(weights, parts)) / weights.sum()

    def _kernel(self, terms, distances):
        """At two places within a cell, since it jumps."""
        places = [np.abs(distances + side * self.h / 4) for side in (-1, 1)]
        return sum((r < terms["radius"]) * value(terms["kernel"], {"r": r}) for r in places) / 2


def _jumps(terms):
    return ">" in terms.get("external", "")


def _ends(values, axis):
    """All but the last along an axis, and all but the first."""
    before = (slice(None),) * axis
    return values[(*before, slice(-1))], values[(*before, slice(1, None))]

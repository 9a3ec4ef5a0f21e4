"""Draws a case file from a seed. Lengths, times and densities are near 1, and the problem is well posed.

In the tables, U is the field itself, O another species, and S a signal. Each C is a number of its own.
Jumps lie at multiples of 1/32, where the separate solver has the faces of its cells.
"""

import random
import re

END = 0.4
SMOOTH_PLACES = ["(1 + 0.5*cos(2*pi*X))", "(0.5 + X)", "exp(-X)", "(0.3 + 4*X*(1 - X))"]
ROUGH_PLACES = ["(1 - 0.8*(X > J))", "(0.2 + (J <= X <= J + 0.25))", "if(X < J, 1, 0.3)"]
PATCHES = ["(J < X < J + 0.25)", "(X >= J)", "4*(J <= X <= J + 0.03125)", "exp(-40*(X - J)^2)"]
DIFFUSIONS = [
    *["1"] * 6,
    *[
        "P",
        "P",
        "(0.3 + U)",
        "(1 + t)",
        "1/(1 + U)",
        "exp(-S^2)",
        "(0.4 + O)",
        "(0.5 + mean(U))",
        "P*(0.5 + U)",
    ],
    *["if(X < J, 1, 0.2 + U)", "(0.3 + (U > 0.7))", "(0.4 + (S > 0.5))", "max(U, 0.5)"],
    *["(1 - 0.95*(J < X < J + 0.03125))", "(0.5 + 1/(1 + abs(grad(U))))"],
]
OF_EITHER_SIGN = [each.replace("+ U", "+ U^2").replace("mean(U)", "mean(U^2)") for each in DIFFUSIONS]
DEGENERATE = ["0", "0", "U", "U^2", "3*max(U - 0.6, 0)", "(U > 0.5)", "(1 + tanh(40*(U - 0.7)))", "(X > J)"]
FILLING = ["U*(1 - U/2)", "U*(1 - U/2)^2", "U*sqrt(max(1 - U/2, 0))"]
MOBILITIES = [*["U"] * 6, *FILLING, "U/(1 + U)", "U^1.5", "U*P", "U*(1 - (U + O)/4)", "U/(1 + U + O)", "2*U"]
SENSITIVITIES = [
    *["1"] * 4,
    *[
        "1/(1 + S^2)",
        "exp(-S)",
        "(1 - U/2)",
        "(1 - U/2)^2",
        "1/(1 + abs(grad(S)))",
        "(S > 0.5)",
        "P",
        "cos(5*t)",
    ],
]
EXTERNALS = ["C*X", "-C*X", "C*cos(2*pi*X)", "C*t*X", "C*(X - 0.3)^2", "C*sin(2*pi*(X - t))"]
STEP = "0.1*C*(X > J)"
REACTIONS = [
    *["C*U*(1 - U)", "C*U*(1 - U)*(U - 0.3)", "C", "-C", "C*U", "-C*U", "C*Q", "-C*U*Q", "C*cos(9*t)"],
    *[
        "-C*(U > 0.7)",
        "C*(t > 0.2)",
        "C*U*(1 - U/P)",
        "C*U/(P + U^2)",
        "C*(1 - mean(U))",
        "-C*U*integral(U*Q)",
    ],
    *["C*O", "-C*O", "C*S", "-C*U*S", "C*U*S/(1 + S^2)", "-0.05*dot(grad(U), grad(S))", "C*(S > 0.5)"],
    *["C*(abs(X - 0.3 - t) < 0.125)", "if(X < J, C*U, -C*U^2)"],
]
#: What passes from U to O.
TRANSFERS = ["C*U", "C*U*O", "C*U/(0.3 + abs(U))", "C", "C*O", "C*O*(U > 0)", "C*U*Q"]
VELOCITIES = ["C", "-C", "C*(X - 0.5)", "C*sin(2*pi*X)", "C*cos(9*t)", "C*P", "C*S", "C*mean(U)", "C*U"]
#: These keep a density finite without any diffusion.
HINDERED = ["C*(1 - U/2)", "-C*(1 - U/2)^2", "C*max(1 - U/1.8, 0)"]
FIXED_VALUES = ["0", "1", "0.5 + t", "0.5*(1 + cos(9*t))", "(t > 0.2)", "0.5*O^2/(1 + O^2)", "0.5*mean(U)"]
FLUXES = ["0", "0.1*C", "0.3*C*(1 - U)", "-0.3*C*U", "-0.1*C", "0.2*C*(O - U)", "0.2*C*(t < 0.2)"]
KERNELS = ["3", "6*(1 - 4*r)", "4*exp(-20*r^2)", "4*cos(12*r)", "5*(r > 0.125)"]
INITIAL = [
    *["0.8 + 0.4*cos(2*pi*X)", "1.2*exp(-30*(X - J)^2)", "(J < X < J + 0.25)", "0.2 + (X <= J)", "0.1 + X"],
    *["max(0, 1.2 - 20*(X - J)^2)", "0.6", "0"],
]


def random_case(seed, degree=1):
    """Above degree 1 it has about as many nodes."""
    return _at_degree(_Drawing(seed).case, degree)


def smooth_case(seed, degree):
    """One whose solution is smooth: on a ring, from positive data, and with no jump, kink or sink."""
    return _at_degree(_SmoothDrawing(seed).case, degree)


def _at_degree(case, degree):
    if degree > 1:
        case["scheme"] = {"name": "vertex", "flux": "centred", "degree": degree}
        case["mesh"]["cells"] = max(4, case["mesh"]["cells"] // degree)
    return case


class _Drawing:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.mesh = self._mesh()
        self.axes = "xy"[: len(self.mesh["lower"])]
        self.species = self.pick([["u"]] * 6 + [["u", "w"]] * 3 + [[]])
        self.signals = self.pick([["v"]] * 5 + [["v", "s"]] * 2 + [[]] * 2 * bool(self.species))
        self.fields, self.elliptic = self.species + self.signals, []
        self.equations = {name: self._signal(name) for name in self.signals}
        self.equations |= {name: self._species(name) for name in self.species}
        self._add_transfer()
        self.case = {
            "model": {
                "species": {name: self.equations[name] for name in self.species},
                "signals": {name: self.equations[name] for name in self.signals},
            },
            "mesh": self.mesh,
            "initial": {name: self._initial(name) for name in self.fields if name not in self.elliptic},
            "scheme": {
                "name": self.pick(["dg", "vertex", "vertex"]),
                "flux": self.pick(["upwind", "centred", "limited", "scharfetter-gummel"]),
            },
            "time": {"dt": 2e-3, "end": END}
            | self.pick([{"tolerance": 2e-3}] * 4 + [{}, {"order": 2}, {"order": 1, "tolerance": 1e-2}]),
        }

    def pick(self, choices):
        return self.random.choice(choices)

    def chance(self, share):
        return self.random.random() < share

    def number(self, lowest, highest):
        return round(self.random.uniform(lowest, highest), 3)

    def formula(self, templates, name, other=None):
        """One of the templates for which the model has the fields, filled in."""
        signals = [each for each in self.signals if each != name]
        others = [other] if other else [each for each in self.species if each != name]
        fields = {"U": [name], "O": others, "S": signals}
        text = self.pick([each for each in templates if all(fields[key] for key in re.findall("[OS]", each))])
        text = re.sub("P", lambda _: self.pick(SMOOTH_PLACES + ROUGH_PLACES), text)
        text = re.sub("Q", lambda _: self.pick(PATCHES), text)
        text = re.sub("C", lambda _: str(self.number(0.3, 1.5)), text)
        fields |= {"X": self.axes, "J": [str(self.random.randrange(6, 22) / 32)]}
        for key, choices in fields.items():
            text = text.replace(key, self.pick(choices)) if choices else text
        return text

    def _mesh(self):
        kind = self.pick(["interval"] * 5 + ["ring", "ring", "radial", "radial", "plane", "plane"])
        if kind != "plane":
            extra = {"ring": {"periodic": ["x"]}, "radial": {"radial": self.pick([2, 3])}}
            return {"lower": [0], "upper": [1], "cells": self.pick([40, 48, 50])} | extra.get(kind, {})
        mesh = {"lower": [0, 0], "upper": [1, 1], "cells": self.pick([18, 20])}
        mesh["pattern"] = self.pick(["alternating", "boxes", "crossed", "left"])
        return mesh | self.pick([{}, {}, {"periodic": ["y"]}, {"periodic": ["x", "y"]}, {"radial": 2}])

    def _species(self, name):
        is_degenerate = self.chance(0.25)
        diffusion = self.formula(DEGENERATE if is_degenerate else DIFFUSIONS, name)
        terms = {"diffusion": f"{self.number(0.03, 0.07)}*{diffusion}"}
        terms["mobility"] = self.formula(FILLING if is_degenerate else MOBILITIES, name)
        terms["sensitivity"] = {
            signal: f"{self.pick([-1, 1]) * self.number(0.03, 0.15)}*"
            + self.formula([each.replace("S", signal) for each in SENSITIVITIES], name)
            for signal in self.signals
            if self.chance(0.6)
        }
        if not is_degenerate and len(self.species) > 1 and self.chance(0.3):
            terms["sensitivity"][self.formula(["O"], name)] = str(-self.number(0.002, 0.008))
        if self.chance(0.25):
            is_plain = terms["mobility"] == name and not is_degenerate
            terms["external"] = f"0.15*({self.formula(EXTERNALS + [STEP] * is_plain, name)})"
        if self.chance(0.6):
            terms["growth"] = self._reactions(name)
        if is_degenerate and not (terms["sensitivity"] or "external" in terms):
            terms["mobility"] = name
        if self.chance(0.3):
            terms["velocity"] = self._velocity(HINDERED if is_degenerate else VELOCITIES + HINDERED, name)
        sides = self._boundary(name, "velocity" in terms)
        if re.fullmatch(r"0|\([xy] > .*", diffusion):  # what came in would stay on the boundary itself
            sides = {side: each for side, each in sides.items() if each == "outflow"}
        return terms | {"boundary": sides}

    def _signal(self, name):
        is_revolved = len(self.axes) == 2 and "radial" in self.mesh
        if self.species and not is_revolved and self.chance(0.12):
            self.elliptic.append(name)
            production = self.formula(["O", "O*Q", "O/(1 + O)"], name)
            return {"kernel": self.pick(KERNELS), "radius": 0.25, "production": production}
        if self.species and self.chance(0.25):
            self.elliptic.append(name)
            return self._elliptic(name)
        terms = {"tau": self.pick([1, 1, 1, 0.5, 2])}
        terms["diffusion"] = f"{self.number(0.02, 0.05)}*{self.formula(OF_EITHER_SIGN, name)}"
        terms["production"] = " + ".join(
            [self.formula(["C*O", "C*O", "0"], name), self._reactions(name)][: self.pick([1, 2, 2])]
        )
        terms["decay"] = self.formula(["0", "C", "C", "C*O", "C*P", "C*Q", "-0.5"], name)
        terms["signed"] = self.chance(0.2)
        if self.chance(0.2):
            terms["velocity"] = self._velocity(VELOCITIES + HINDERED, name)
        return terms | {"boundary": self._boundary(name, "velocity" in terms)}

    def _elliptic(self, name):
        terms = {"tau": 0, "diffusion": f"0.1*{self.formula(['1', '1', 'P'], name)}"}
        terms["production"] = self.formula(
            ["C*O", "C*O - 1", "-C*O", "O*Q", "O^2/(1 + O^2)", "Q*cos(5*t)"], name
        )
        terms["decay"] = self.formula(["0", "1", "1", "P", *["(0.5 + O)"] * (len(self.axes) == 1)], name)
        sides = [side for side in self._sides() if self.chance(0.2)]
        return terms | {
            "boundary": {side: self.formula(["0", "1", "t", "O/(2 + 2*O)"], name) for side in sides}
        }

    def _reactions(self, name):
        return " + ".join(self.formula(REACTIONS, name) for _ in range(self.pick([1, 1, 2])))

    def _velocity(self, templates, name):
        parts = [f"0.4*{self.formula(templates, name)}" for _ in self.axes]
        if "radial" in self.mesh:  # it must vanish on the axis
            parts[0] = f"x*{parts[0]}"
        return parts

    def _sides(self):
        closed = self.mesh.get("periodic", [])
        sides = [str(2 * k + end) for k, axis in enumerate(self.axes) if axis not in closed for end in (1, 2)]
        return [side for side in sides if not (side == "1" and "radial" in self.mesh)]

    def _boundary(self, name, is_carried):
        found = {}
        for side in self._sides() if self.chance(0.35) else []:
            kind = self.pick(["wall", "value", "flux", *["outflow"] * 2 * is_carried])
            # The value of u depends on no other field, so that no two are given by each other.
            templates = [each for each in FIXED_VALUES if name != "u" or "O" not in each]
            along = f"*({'yx'[int(side) > 2]} < 0.5)" * (len(self.axes) == 2 and self.chance(0.4))
            if kind == "value":
                found[side] = f"({self.formula(templates, name)}){along}"
            elif kind != "wall":
                found[side] = "outflow" if kind == "outflow" else {"flux": self.formula(FLUXES, name) + along}
        return found

    def _add_transfer(self):
        stored = [name for name in self.fields if name not in self.elliptic]
        if len(stored) > 1 and self.chance(0.35):
            donor, receiver = self.random.sample(stored, 2)
            rate = self.formula(TRANSFERS, donor, receiver)
            for name, factor in ((donor, -1), (receiver, self.pick([1, 1, 0.5]))):
                key = "growth" if name in self.species else "production"
                self.equations[name][key] = " + ".join(
                    filter(None, [self.equations[name].get(key), f"{factor}*{rate}"])
                )

    def _initial(self, name):
        # A signal with a jump would pull with an infinite speed.
        is_signal = name in self.signals
        text = self.formula([each for each in INITIAL if not (is_signal and "<" in each)], name)
        if len(self.axes) == 2:
            factors = ["1", "(1 - 0.3*sin(pi*y)^2)", *["(y > J)"] * (not is_signal)]
            text = f"({text})*{self.formula(factors, name)}"
        return f"{text} - 0.3" if is_signal and self.chance(0.15) else text


class _SmoothDrawing(_Drawing):
    _ROUGH = re.compile(r"[<>JQ]|max|abs|if|\^1.5|^-C$|^-C\*O$|(?<!pi\*)(?<!pi\*\()X")

    def pick(self, choices):
        smooth = [each for each in choices if not (isinstance(each, str) and self._ROUGH.search(each))]
        return super().pick(smooth or ["1"])

    def formula(self, templates, name, other=None):
        replaced = {id(DEGENERATE): DIFFUSIONS, id(TRANSFERS): TRANSFERS[:2]}
        return super().formula(replaced.get(id(templates), templates), name, other)

    def _signal(self, name):
        terms = super()._signal(name)
        return terms | {"kernel": "cos(pi*r)^8", "radius": 0.5} if "kernel" in terms else terms

    def _initial(self, name):
        return f"0.8 + 0.4*cos(2*pi*(x - {self.number(0, 1)}))"

    def _mesh(self):
        return {"lower": [0], "upper": [1], "cells": 48, "periodic": ["x"]}

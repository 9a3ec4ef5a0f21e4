"""A model's equations in print."""

import re

import firedrake as fd
import pytest
from matplotlib.mathtext import MathTextParser
from support import typed_case

import ks_firedrake as ks
from ks_firedrake.model.catalogue import CATALOGUE


@pytest.mark.parametrize(
    ("model", "text"),
    [
        ("species.u={}", "∂t u = Δu"),
        ("species.u={diffusion=0, growth='-u - 1'}", "∂t u = −1 − u"),
        ("species.u={diffusion='1 + u', growth='-(u - 2)'}", "∂t u = ∇·((1 + u) ∇u) − (u − 2)"),
        ("species.u={velocity=[-2], external='x^2'}", "∂t u − ∇·(2 u) = Δu + ∇·(u ∇(x^2))"),
        ("species.u.growth='if(x < 1, u, 1e-9) + (u > 3)'", "∂t u = Δu + (u > 3) + if((x < 1), u, 1e-09)"),
        ("species.u.growth='mean(u) - abs(grad(u))'", "∂t u = Δu + mean(u) − |∇u|"),
        (
            "species.u.boundary={1=2, 2={flux='-u'}}",
            "∂t u = Δu; on boundary 1: u = 2; on boundary 2: inflow of u = −u",
        ),
        (
            "species.u={velocity=[1], boundary.2='outflow'}",
            "∂t u + ∇·(u) = Δu; on boundary 2: u flows out",
        ),
        (
            "species.u.sensitivity.v='-1/v', signals.v={tau=2, decay='1 - u'}",
            "∂t u = Δu + ∇·((u/v) ∇v); 2 ∂t v = Δv − (1 − u) v",
        ),
        (
            "species.u.velocity='-grad(v)', signals.v={tau=0, production='u'}",
            "∂t u − ∇·(∇v u) = Δu; 0 = Δv + u − mean(u), with mean(v) = 0",
        ),
        (
            "species.u={}, signals.v={production='u', kernel='1 - r', radius=1}",
            "∂t u = Δu; v = ∫ (1 − r) u over the places at a distance r < 1",
        ),
    ],
)
def test_each_kind_of_term(model, text):
    case = typed_case(model, "u=1" + ", v=1" * ("signals" in model))
    assert re.sub(r"\n *", "; ", str(case.model)) == text


def test_parameters_have_their_names_and_present_values():
    local = fd.Constant(2, name="local")
    model = ks.Model({"u": ks.Species(diffusion=local, growth=lambda u: fd.Constant(3) * u)})
    local.assign(0.5)
    assert str(model) == "∂t u = local Δu + 3 u\nwith local = 0.5"
    assert r"\mathrm{local}\,\Delta u" in model._repr_latex_()


def test_a_potential_is_shown_by_its_diffusion():
    assert str(ks.models.porous_medium()).startswith("∂t u = ∇·(m u^(m − 1) ∇u) − ∇·(chi u ∇v)\n")


@pytest.mark.parametrize("name", CATALOGUE)
def test_the_latex_can_be_typeset(name):
    lines = re.findall(r"(?m)^& (.*?)(?: \\\\)?$", CATALOGUE[name]()._repr_latex_())
    assert len(lines) == len(str(CATALOGUE[name]()).splitlines())
    for line in lines:
        MathTextParser("path").parse(f"${line}$")

"""Case files as people write them."""

import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same_numbers, run_case

import ks_firedrake as ks

CLEAN = """\
# Densité
[model]
name = "keller-segel"
parameters = { k1 = 2 }
[mesh]
lower = [-0.5, -0.5]
upper = [0.5, 0.5]
cells = 10
pattern = "crossed"
[initial]
u = "100*exp(-pi*x^2) + random()"
v = "1"
[scheme]
flux = "centred"
[time]
dt = 0.001
end = 0.003
stop_at_density = 1e9
[solver.density]
snes_max_it = 30
"""


def respelt(*pairs):
    text = CLEAN
    for old, new in zip(pairs[::2], pairs[1::2]):
        assert old in text
        text = text.replace(old, new)
    return text.encode()


@pytest.fixture
def write(tmp_path):
    def to_file(content):
        path = tmp_path / "mes données" / "cas été.toml"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
        return path

    return to_file


VARIANTS = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "crlf": respelt("\n", "\r\n"),
    "counts": respelt("cells = 10", "cells = 1e1", "= 30", "= 30.0"),
    "quoted": respelt(
        "cells = 10", 'cells = "10.0"', "0.001", '"1e-3"', "k1 = 2", 'k1 = "2"', "= 30", '= "30"'
    ),
    "number for formula": respelt('"1"', "1"),
    "case": respelt(
        "[mesh]",
        "[Mesh]",
        "cells",
        "CELLS",
        "crossed",
        "Crossed",
        "k1",
        "K1",
        "\nu =",
        "\nU =",
        "keller",
        "Keller",
    ),
    "spelling": respelt(
        "centred", "centered", "keller-segel", "keller_segel", "stop_at_density", "stop-at-density"
    ),
    "pasted": respelt("100*exp(-pi*x^2)", "100×exp(−π·x²)", "[-0.5,", "[−0.5,", '"crossed"', "“crossed”"),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_files_result(name, write):
    expected = run_case(write(CLEAN.encode()))[1]
    assert_same_numbers(run_case(write(VARIANTS[name]))[1], expected, 0)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.001", "0,001", "time.dt: .*decimal comma"),
        ("0.001", '"0,001"', "time.dt: .*decimal comma"),
        ("0.001", "0", "time.dt: must be above 0"),
        ("0.001", "nan", "time.dt: must be finite"),
        ("0.001", "true", "time.dt: expected a number"),
        ("0.001", "1e-300", "time.dt: would take"),
        ("dt = 0.001", "", "time.dt: is missing"),
        ("[-0.5, -0.5]", "[-0,5, -0,5]", "mesh.lower: .*decimal comma"),
        ("[0.5, 0.5]", "[0.5, -1]", "mesh: upper"),
        ("cells = 10", "cells = 10.5", "mesh.cells: must be a whole number"),
        ("cells = 10", "cels = 10", "mesh.cels: .*Did you mean 'cells'"),
        ("cells = 10", "cells = 10\nCells = 12", "mesh.cells: is given twice"),
        ("cells = 10", "cells = 1e6", r"mesh: .*needs about 6e\+06 GB"),
        ('"crossed"', "crossed", "mesh.pattern: .*need quotes"),
        ("keller-segel", "keler-segel", "model.name: .*Did you mean 'keller-segel'"),
        ("keller-segel", "missing.py:make", "model.name: there is no file"),
        ("k1 = 2", "k0 = -2", "model: .*negative diffusion"),
        ("k1 = 2", "tua = 2", "model.parameters.tua: .*Did you mean 'tau'"),
        ("100*exp", "100exp", "initial.u: .*operator is missing"),
        ("100*exp", "-100*exp", "initial.u: a density cannot be negative"),
        ('"1"', '"log(x)"', "initial.v: is not finite at"),
        ('"1"', '"z"', "initial.v: uses z"),
        ('v = "1"', "", "initial.v: is missing"),
        ("[time]", "[times]", "Did you mean 'time'"),
        ("[time]", "epsilon = -1\n[time]", "scheme.epsilon"),
        ("[time]", 'name = "dg"\n[refine]\n[time]', "refine: needs the vertex scheme"),
        ("snes_max_it = 30", 'snes_type = "newtonls"', "ignores bounds"),
        ("snes_max_it = 30", 'pc_type = "ilo"', "PETSc refuses.*ilo"),
        ("# Densité", "#\n" * 500_001, "limit of 1 MB"),
        ("# Densité", "a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda item: item[:20],
)
def test_bad_input_names_the_file_the_key_and_the_cause(old, new, message, write):
    with pytest.raises(ks.InputError, match=f"cas été.toml: .*{message}"):
        ks.load_case(write(respelt(old, new))).simulation()


@pytest.mark.parametrize("name", ["a,b", 'a"b', "<a>", "a;exit(1)", "a\nb", "1a", "t"])
def test_names_that_could_break_csv_or_xml_are_refused(name):
    with pytest.raises(ks.InputError, match="name"):
        ks.Model({name: ks.Species()})


@pytest.mark.parametrize("name", ["double", "first", "residual", "mu", "drift", "source", "diagonal", "ρ"])
def test_any_plain_name_serves_for_a_field(name, write):
    def run(u, v):
        model = f'{{species."{u}" = {{sensitivity."{v}" = 1, growth = "-{v}*{u}"}}, '
        model += f'signals."{v}".production = "{u}"}}'
        rows = run_case(write(CLEAN.encode()), model=model, initial=f'{{"{u}" = "2 + x", "{v}" = "1 + y"}}')[
            1
        ]
        return rows[-1][f"{u}_max"], rows[-1][f"{v}_max"]

    assert run(name, "v") == pytest.approx(run("u", "v"), rel=1e-12)
    assert run("u", name) == pytest.approx(run("u", "v"), rel=1e-12)


def test_the_written_case_has_every_default_and_repeats_the_run(write):
    case = ks.load_case(write(respelt('flux = "centred"', "", "crossed", "left")), ["time.end=0.002"])
    rows = case.simulation().run(case.end)
    written = tomllib.loads(case.as_toml())
    assert written["scheme"] == {"name": "vertex", "flux": "centred", "epsilon": 1e-10, "truncated": False}
    assert written["model"]["parameters"]["k4"] == 1 and written["output"]["frames"] == 20
    assert_same_numbers(run_case(write(case.as_toml().encode()))[1], rows, 0)


KEYS = [
    *[
        "model",
        "model.name",
        "model.parameters",
        "model.parameters.k1",
        "model.species",
        "model.signals",
        "mesh",
        "mesh.cells",
    ],
    *[
        "mesh.lower",
        "mesh.periodic",
        "mesh.shape",
        "mesh.file",
        "mesh.pattern",
        "initial",
        "initial.u",
        "initial.seed",
        "initial.v.file",
    ],
    *[
        "scheme.name",
        "scheme.flux",
        "scheme.truncated",
        "time.dt",
        "time.tolerance",
        "refine",
        "refine.threshold",
    ],
    *["output.frames", "solver.density", "solver.signal.ksp_rtol", "exact.u"],
]
VALUES = st.recursive(
    st.sampled_from(
        [
            "0",
            "-1",
            "2.5",
            "inf",
            "1e400",
            "9" * 400,
            "true",
            '""',
            '"x"',
            '"a.py"',
            '"\\u0000"',
            "1979-05-27",
        ]
    ),
    lambda inner: st.builds("[{}]".format, inner) | st.builds("{{u = {}}}".format, inner),
    max_leaves=3,
)


@settings(max_examples=400)
@given(st.sampled_from(KEYS), VALUES | st.text(max_size=8))
def test_any_value_for_any_key_loads_or_gives_an_input_error(key, value):
    try:
        case = ks.load_case("one-bulge", [f"{key}={value}"])
    except ks.InputError as error:
        assert str(error).startswith("one-bulge: ")
    else:
        assert tomllib.loads(case.as_toml())["time"]["dt"] > 0


@settings(max_examples=150)
@given(position=st.integers(0, len(CLEAN)), junk=st.binary(max_size=4), cut=st.integers(0, 4))
def test_any_damage_to_a_file_loads_or_gives_an_input_error(tmp_path_factory, position, junk, cut):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(CLEAN.encode()[:position] + junk + CLEAN.encode()[position + cut :])
    try:
        assert ks.load_case(path).end > 0
    except ks.InputError as error:
        assert "damaged.toml: " in str(error)

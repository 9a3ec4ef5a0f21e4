import math

import firedrake as fd
import numpy as np
import pytest
from PIL import Image
from support import points, square, typed_case, values

import ks_firedrake as ks

GRID = np.array([[0, 51, 102], [153, 204, 255]])


def start(initial, model=None, mesh=None):
    return ks.Simulation(ks.DGScheme(model or ks.models.keller_segel(), mesh or square(4)), initial, 1e-3)


def test_every_kind_of_python_data():
    mesh = square(4)
    x, y = fd.SpatialCoordinate(mesh)
    other = square(7, "left")
    elsewhere = fd.Function(fd.FunctionSpace(other, "CG", 1)).interpolate(
        2 + fd.dot(other.coordinates, fd.as_vector([1, -2]))
    )
    for data in (2 + x - 2 * y, elsewhere, lambda x, y: 2 + x - 2 * y, lambda x, y: math.fabs(2 + x - 2 * y)):
        simulation = start({"u": data, "v": data}, mesh=mesh)
        for name in "uv":
            np.testing.assert_allclose(
                values(simulation, name), 2 + [1, -2] @ points(simulation, name), rtol=1e-13
            )


@pytest.mark.parametrize(
    ("initial", "model", "message"),
    [
        ({"u": lambda x: x[0] ** 2, "v": 0}, ks.models.keller_segel, "coordinates x, y"),
        ({"u": "1", "v": 0}, ks.models.keller_segel, "expected a number"),
        ({"u": 1, "V": 0}, ks.models.keller_segel, "Did you mean 'v'"),
        ({"u": 1.1, "v": 0}, ks.models.volume_filling, "beyond the mobility's zero"),
        ({"u": 1, "v": -1}, ks.models.logarithmic_sensitivity, "not defined"),
        ({"u": 1, "v": 0}, ks.models.logarithmic_sensitivity, "not defined"),
    ],
)
def test_refusals(initial, model, message):
    with pytest.raises(ks.InputError, match=message):
        start(initial, model())


def test_a_negative_signal_runs_with_a_note():
    simulation = start({"u": 1, "v": -5})
    assert "negative" in simulation.notes[0] and not simulation.guarantees()["v ≥ 0"]
    assert simulation.step()["v_min"] == pytest.approx((-5 + 1e-3) / (1 + 1e-3), rel=1e-12)


def test_an_elliptic_signal_ignores_its_data_with_a_note():
    simulation = start({"u": 3, "v": 99}, ks.models.keller_segel(tau=0))
    assert "ignored" in simulation.notes[0]
    np.testing.assert_allclose(values(simulation, "v"), 3, rtol=1e-12)


def from_case(u, **settings):
    box = ["mesh.lower=[0, 0]", "mesh.upper=[3, 2]", "mesh.cells=[3, 2]", "mesh.pattern=boxes"]
    return ks.load_case(
        "one-bulge", [*box, f"initial.u={u}", *(f"{k}={v}" for k, v in settings.items())]
    ).simulation()


def as_picture(simulation):
    x, y = points(simulation).astype(int)
    picture = np.zeros((2, 3))
    picture[1 - y, x] = values(simulation)
    return picture


WRITERS = {
    "grid.npy": (lambda path: np.save(path, GRID), ""),
    "flipped.npy": (lambda path: np.save(path, GRID[::-1] - 1), ", origin='lower', offset=1"),
    "8 bit.PNG": (
        lambda path: Image.fromarray(GRID.astype(np.uint8)).convert("RGB").save(path),
        ", scale=255",
    ),
    "16 bit.tif": (lambda path: Image.fromarray(257 * GRID.astype(np.uint16)).save(path), ", scale=255"),
    "plain.csv": (lambda path: path.write_text("0,51,102\n153,204,255"), ""),
    "spaces.txt": (lambda path: np.savetxt(path, GRID, header="cells"), ""),
    "titled.csv": (
        lambda path: path.write_text('Plate\r\na;b;c\r\n"0";51;102;\r\n;;;\r\n153;204;255;\r\n', "utf-16"),
        "",
    ),
    "comma.csv": (lambda path: path.write_text("0,0;5,1;10,2\n15,3;20,4;25,5\n"), ", decimal=',', scale=10"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_measurements_cover_the_bounding_box_like_a_picture(name, tmp_path):
    write, options = WRITERS[name]
    write(tmp_path / name)
    np.testing.assert_allclose(
        as_picture(from_case(f"{{file='{tmp_path / name}'{options}}}")), GRID, atol=1e-12
    )


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.csv", lambda path: path.write_text("1,500;2\n3;4"), "line 1.*decimal"),
        ("a.csv", lambda path: path.write_text("1,2\n3\n5,6"), "line 2 has 1 values"),
        ("a.csv", lambda path: path.write_text("1,,2\n3,4,5"), "line 1: '' is not a number"),
        ("a.csv", lambda path: path.write_text("#N/A,2\n3,4"), "line 1: '#N/A' is not a number"),
        ("a.csv", lambda path: path.write_text(""), "no grid"),
        ("a.npy", lambda path: np.save(path, [[1, np.nan]]), "not finite"),
        ("a.npy", lambda path: np.save(path, np.ones((2, 2, 2))), "mesh is 2D"),
        ("a.npy", lambda path: np.save(path, np.array([{}])), "damaged"),
        ("a.png", lambda path: Image.new("RGB", (2, 2), "red").save(path), "greyscale"),
        ("a.png", lambda path: None, "cannot be read"),
    ],
)
def test_bad_measurements(name, write, message, tmp_path):
    write(tmp_path / name)
    with pytest.raises(ks.InputError, match=f"initial.u.*{message}"):
        from_case(tmp_path / name)


def test_random_is_uniform_seeded_and_independent():
    def noise(formula, seed=0):
        return values(from_case(formula, **{"mesh.cells": 60, "initial.seed": seed}))

    first = noise("random()")
    assert 0 <= first.min() < first.max() < 1
    assert (first.mean(), first.var()) == pytest.approx((1 / 2, 1 / 12), rel=0.04)
    assert np.array_equal(first, noise("random()"))
    for other in (noise("random()", seed=1), noise("0*random() + random()"), np.roll(first, 1)):
        assert abs(np.corrcoef(first, other)[0, 1]) < 0.06


def test_a_formula_may_miss_a_bound_by_round_off_and_no_more():
    def start(formula):
        mesh = "lower=0, upper=13, cells=10"
        return typed_case(
            "species.u={}, signals.v={}", f"u='{formula}', v='{formula}'", mesh=mesh
        ).simulation()

    simulation = start("sin(pi*x/13)")
    assert simulation.diagnostics["u_min"] == simulation.diagnostics["v_min"] == 0 and simulation.notes == []
    with pytest.raises(ks.InputError, match="cannot be negative"):
        start("sin(pi*x/13) - 1e-12")

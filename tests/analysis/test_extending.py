"""Users' own pieces, and the public check for them."""

import firedrake as fd
import numpy as np
import own_pieces
import pytest
from support import assert_guarantees, assert_same_numbers, python_command, read_rows, spawn, square, values

import ks_firedrake as ks


def test_own_pieces_on_one_rank_and_two(tmp_path, cli):
    on_one = {kind: own_pieces.run(kind) for kind in (ks.DGScheme, own_pieces.LumpedP1)}
    spawn(python_command(own_pieces.__file__, tmp_path, ranks=2), tmp_path)
    for kind, (simulation, rows) in on_one.items():
        assert not simulation.guarantees().failures
        assert_guarantees(simulation, rows)
        assert_same_numbers(read_rows(tmp_path / kind.__name__), rows, 1e-9)

    file = own_pieces.__file__
    (tmp_path / "own.toml").write_text(
        f"model.name = '{file}:make'\nscheme = {{ name = '{file}:LumpedP1', flux = '{file}:HarmonicFlux' }}\n"
        "mesh = { lower = [0, 0], upper = [3, 3], cells = 12 }\ntime = { dt = 0.02, end = 0.2 }\n"
        "initial = { u = '3*(x + 2*y < 3.1)', v = 1 }"
    )
    cli("run", "own.toml", "--no-plots")
    assert_same_numbers(read_rows("output/own"), rows, 1e-12)


@pytest.mark.parametrize(
    "pieces",
    [
        lambda: {"flux": "scharfetter-gummel", "potential": ks.Entropy(0.3)},
        lambda: {"flux": ks.Upwind(truncated=True), "mobility": ks.LinearMobility()},
        lambda: {"flux": ks.Centred(), "potential": ks.PorousMedium(3)},
        lambda: {"potential": ks.PorousMedium(1.5), "scheme": ks.VertexScheme},
        lambda: {"mobility": ks.VolumeFillingMobility(2), "potential": ks.VolumeFillingEntropy(1, 2)},
        lambda: {"mobility": ks.SaturatingMobility(), "scheme": ks.VertexScheme},
        lambda: {
            "mobility": own_pieces.Crowding(),
            "flux": own_pieces.HarmonicFlux(),
            "scheme": own_pieces.LumpedP1,
        },
    ],
)
def test_sound_pieces_pass_the_check(pieces):
    report = ks.verify(**pieces())
    assert list(report) == ["antisymmetry", "consistency", "positivity", "mass", "energy"]
    assert not report.failures, str(report)


class NodalDistance(ks.Scheme):
    """The paper's scheme without its test of the mesh."""

    def graphs(self, mesh):
        cells = fd.FunctionSpace(mesh, "DG", 0)
        centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))
        u, w = fd.TrialFunction(cells), fd.TestFunction(cells)
        graph = ks.Graph(w * fd.dx, fd.jump(u) * fd.jump(w) / fd.sqrt(fd.jump(centres) ** 2) * fd.dS)
        return graph, graph


class WrongDerivative(ks.Entropy):
    def derivative(self, u):
        return 2 * fd.ln(u)


@pytest.mark.parametrize(
    ("fault", "pieces"),
    [
        ("antisymmetry", lambda: {"flux": lambda K, L, species: K.u * (K.mu - L.mu)}),
        ("consistency", lambda: {"flux": lambda K, L, species: 2 * ks.Upwind()(K, L, species)}),
        ("consistency", lambda: {"scheme": NodalDistance, "unit_mesh": lambda n: fd.UnitSquareMesh(n, n)}),
        ("consistency", lambda: {"potential": WrongDerivative()}),
        (
            "positivity",
            lambda: {"flux": lambda K, L, species: K.u - L.u + (K.u + L.u) / 2 * (K.drift - L.drift)},
        ),
        (
            "energy",
            lambda: {
                "flux": lambda K, L, _: (
                    K.u - L.u + (K.drift - L.drift) * fd.conditional(K.drift > L.drift, K.u, L.u)
                )
            },
        ),
    ],
)
def test_the_check_finds_faults(fault, pieces):
    assert fault in ks.verify(**pieces()).failures


@pytest.mark.parametrize(
    ("model", "cause"), [(ks.models.volume_filling, "mobility"), (ks.models.porous_medium, "diffusion")]
)
def test_a_flux_says_when_it_cannot_serve(model, cause):
    with pytest.raises(ks.InputError, match=f"cannot serve u.*{cause}"):
        ks.DGScheme(model(), square(2), flux="scharfetter-gummel")


def test_assigning_to_a_constant_or_a_field_takes_effect():
    def start(chi):
        scheme = ks.DGScheme(ks.models.keller_segel(k1=chi), square(6))
        return ks.Simulation(scheme, {"u": 1, "v": lambda x, y: x**2}, 0.01)

    chi = fd.Constant(0)
    changed, direct = start(chi), start(5)
    chi.assign(5)
    for simulation in (changed, direct):
        simulation.fields["u"].assign(3)
        assert simulation.step()["u_mass"] == pytest.approx(3, rel=1e-13)
    assert np.ptp(values(direct)) > 0.1
    np.testing.assert_allclose(values(changed), values(direct), rtol=1e-12)


def test_an_observer_sees_each_step_and_may_stop_the_run(capsys, tmp_path, monkeypatch):
    class StopAtThree(ks.Observer):
        def handle(self, simulation):
            if simulation.steps == 3:
                simulation.stop("enough")

    monkeypatch.chdir(tmp_path)
    simulation = ks.load_case("one-bulge", ["mesh.cells=4"]).simulation()
    assert len(simulation.run(1, [StopAtThree()])) == 4
    assert simulation.stop_reason == "enough"
    assert capsys.readouterr().out == "" and not list(tmp_path.iterdir())

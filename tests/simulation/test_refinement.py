"""Local refinement, the transfer between meshes, and the collapse report."""

import numpy as np
import pytest
from support import assert_guarantees, column, run_case, square

import ks_firedrake as ks
from ks_firedrake.meshes.bisection import Bisection
from ks_firedrake.simulation.transfer import Transfer


@pytest.mark.parametrize(
    "make", [lambda: square(10), lambda: ks.disk_mesh(0.5, 10), lambda: ks.ball_mesh(0.5, 8)]
)
def test_the_transfer_keeps_bounds_constants_and_local_mass(make):
    coarse = ks.VertexScheme(ks.models.volume_filling(u_max=3), make())
    random = np.random.default_rng(0)
    mesh, parents = Bisection(coarse.mesh, random.random(coarse.mesh.num_cells()) < 0.3).build()
    fine = coarse.rebuilt(mesh)
    old, new = coarse.density_graph, fine.density_graph

    def moved(u):
        v = 1 + old.positions[:, 0]
        state = Transfer(coarse, ks.System(fine), parents)(ks.System(coarse).state({"u": u, "v": v}))
        np.testing.assert_allclose(state["v"].values, 1 + new.positions[:, 0], rtol=1e-13)
        assert state["u"].values.min() >= 0 and state["u"].values.max() <= 3
        return state["u"].values

    np.testing.assert_allclose(moved(np.full(old.owned, 1.7)), 1.7, rtol=1e-13)
    rough = random.choice([0, 3, 1e-9, 2], old.owned) * (np.abs(old.positions[:, 0]) > 0.25)
    masses = moved(rough) * new.volumes
    for side in (-1, 1):
        had = (rough * old.volumes)[side * old.positions[:, 0] > 0].sum()
        assert masses[side * new.positions[:, 0] > 0].sum() == pytest.approx(had, rel=1e-13)


def test_a_short_collapse():
    simulation, rows = run_case(
        "collapse", time__stop_at_density=3e5, time__tolerance=1e-2, refine__threshold=0.6
    )
    assert not simulation.guarantees().failures
    assert_guarantees(simulation, rows)
    refined = np.diff(column(rows, "unknowns")) > 0
    assert refined.sum() >= 3 and np.array_equal(refined, ~np.isnan(column(rows, "transfer_energy")[1:]))
    report = ks.collapse_report(simulation)
    assert report.collapses and report.resolved and "8π" in str(report)
    assert simulation.t < report.blow_up_time < 1.02 * simulation.t
    assert 8 * np.pi < report.core_mass < 2 / 3 * rows[0]["u_mass"]


def bump(mass, **settings):
    u = f"{mass * 8 * np.pi}*100/pi*exp(-100*(x^2 + y^2))"
    return run_case(
        "collapse", initial__u=u, mesh__cells=16, time__tolerance=1e-2, refine__threshold=0.6, **settings
    )


def test_a_bump_below_8_pi_spreads():
    simulation, rows = bump(0.8, time__end=0.1)
    assert rows[-1]["u_max"] < rows[0]["u_max"] / 3
    assert str(ks.collapse_report(simulation)).startswith("no collapse")


def test_a_bump_well_above_8_pi_collapses_within_the_second_moments_bound():
    simulation, _ = bump(3, time__stop_at_density=3e5)
    report = ks.collapse_report(simulation)
    assert report.collapses and report.place == pytest.approx([0, 0], abs=1e-3)
    # The second moment M/100 falls at the rate 4M(M/8π − 1), and u' ≤ u² at the peak.
    assert 1 / 2400 < report.blow_up_time < 1 / 800


def test_the_cap_ends_refinement_and_the_report_says_the_peak_is_unresolved():
    simulation, rows = bump(3, time__end=1.5e-3, refine__max_unknowns=1200)
    assert column(rows, "unknowns").max() <= 1200
    assert sum("cap max_unknowns is 1200" in note for note in simulation.notes) == 1
    report = ks.collapse_report(simulation)
    assert report.collapses and report.blow_up_time is None and "no longer resolves" in str(report)


@pytest.mark.parametrize("model", ["porous-medium", "volume-filling"])
def test_a_model_that_cannot_blow_up_reports_no_collapse(model):
    parameters = "chi=3000, u_max=100" if model == "volume-filling" else "chi=600"
    changes = {
        "model": f"{{name='{model}', parameters={{tau=0, {parameters}}}}}",
        "initial__u": "2*exp(-9*(x^2 + y^2))",
    }
    simulation, rows = run_case("one-bulge", mesh__cells=20, time__dt=2e-4, time__end=0.02, **changes)
    assert rows[-1]["u_max"] > 5 * rows[0]["u_max"]
    assert not ks.collapse_report(simulation).collapses


def test_the_onset_of_a_bounded_pattern_is_no_collapse():
    changes = {"model__parameters": "{chi=10, alpha=0.5}", "mesh": "{lower=[0, 0], upper=[8, 8], cells=20}"}
    simulation, rows = run_case("receptor-saturation", time__end=15, **changes)
    report = ks.collapse_report(simulation)
    assert rows[-1]["u_max"] > 30 and not report.resolved and not report.collapses


@pytest.mark.parametrize("settings", [{"mesh__pattern": "boxes"}, {"mesh__periodic": "x"}])
def test_meshes_that_cannot_be_refined_say_so(settings):
    with pytest.raises(ks.InputError, match="refine: "):
        run_case("collapse", **settings)


def test_a_tolerance_refines_a_small_mesh_further_and_leaves_no_coarse_top():
    def spacings(**stepping):
        scheme = ks.VertexScheme(ks.models.keller_segel(tau=0), square(32, "alternating"))
        start = {"u": lambda x, y: 1000 * np.exp(-100 * (x**2 + y**2))}
        graph = ks.Simulation(scheme, start, 1e-6, **stepping).scheme.density_graph
        radii = np.linalg.norm(graph.positions, axis=1)
        return graph.spacings[radii < 0.03].max(), graph.spacings[radii < 0.2].min()

    fixed, loose, tight = (spacings(refinement=ks.Refinement(0.4), tolerance=t) for t in (None, 1e-2, 1e-3))
    capped = spacings(refinement=ks.Refinement(0.4, max_unknowns=20_000), tolerance=1e-3)
    assert loose[0] < fixed[0] and loose[1] == pytest.approx(fixed[1])
    assert tight[1] == pytest.approx(loose[1] / 2) and capped[1] == pytest.approx(loose[1])

import json
import re
import tomllib

import pytest
from support import assert_same_numbers, column, read_rows, run_case, spawn_cli

import ks_firedrake as ks

SMALL = {"mesh__cells": 8, "time__end": 2e-6}


def test_command_line_options_take_effect_and_beat_the_case_file(tmp_path):
    (tmp_path / "options").write_text("-snes_converged_reason\n")
    options = "-snes_monitor -snes_view -snes_type vinewtonssls -ksp_type preonly -pc_type lu"
    options += " -signal_ksp_view -log_view"
    words = ["run", "-options_file", "options", "one-bulge", *options.split(), "-o", "out", "--no-plots"]
    done = spawn_cli(
        tmp_path, *words, solver__density__pc_type="sor", solver__density__snes_max_it=17, **SMALL
    )
    shown = ["SNES Function norm", "type: vinewtonssls", "type: preonly", "type: lu", "maximum iterations=17"]
    for text in [*shown, "KSP Object: (signal_)", "PETSc Performance Summary", "CONVERGED_FNORM"]:
        assert text in done.stdout
    assert "type: sor" not in done.stdout and "warning" not in done.stderr
    assert tomllib.loads((tmp_path / "out/case.toml").read_text())["solver"]["density"]["pc_type"] == "lu"
    assert_same_numbers(read_rows(tmp_path / "out"), run_case("one-bulge", **SMALL)[1], 1e-9)


def test_misspelt_options_are_reported(tmp_path):
    done = spawn_cli(
        tmp_path, "run", "one-bulge", "-snes_monitr", "--no-plots", solver__signal__ksp_rtoll=1e-9, **SMALL
    )
    assert "-snes_monitr. Did you mean -snes_monitor?" in done.stderr
    assert "-signal_ksp_rtoll. Did you mean -signal_ksp_rtol?" in done.stderr


def test_two_simulations_keep_their_own_options(capfd):
    def start(*settings):
        return ks.load_case("one-bulge", ["mesh.cells=8", *settings]).simulation()

    loud = start("solver.density={snes_view='', snes_type='vinewtonssls', pc_type='jacobi'}")
    quiet = start()
    for _ in range(2):
        loud.step()
        assert "type: jacobi" in capfd.readouterr().out
        quiet.step()
        assert capfd.readouterr().out == ""
    assert quiet.diagnostics["linear_iterations"] < loud.diagnostics["linear_iterations"]
    assert loud.scheme.unused_options() == []


@pytest.mark.parametrize(
    "options",
    [
        "{snes_linesearch_type='bt'}",
        "{snes_type='vinewtonssls', snes_linesearch_type='bt'}",
        "{ksp_type='gmres'}",
        "{ksp_type='richardson'}",
        "{ksp_type='preonly'}",
        "{pc_type='gamg'}",
        "{snes_lag_jacobian=2}",
    ],
)
def test_other_solvers_give_the_same_answer(options):
    settings = {"mesh__cells": 12, "time__end": 5e-6, "initial__u": "1000*(x^2 + y^2 < 0.02)"}
    assert_same_numbers(
        run_case("one-bulge", solver__density=options, **settings)[1],
        run_case("one-bulge", **settings)[1],
        1e-9,
    )


def test_a_looser_tolerance_saves_iterations():
    tight, loose = (
        run_case("one-bulge", mesh__cells=20, time__end=1e-5, solver__density__snes_rtol=r)[1]
        for r in (1e-11, 1e-2)
    )
    assert column(loose, "linear_iterations").sum() < column(tight, "linear_iterations").sum() / 1.5


def test_presets_are_plain_options_that_a_user_can_change(monkeypatch, capfd):
    assert json.loads(json.dumps(ks.presets)) == ks.presets
    monkeypatch.setitem(ks.presets["ilu"], "ksp_type", "tfqmr")
    run_case("one-bulge", mesh__cells=4, time__end=1e-6, solver__density__ksp_view="true")
    assert "type: tfqmr" in capfd.readouterr().out


def test_log_view_shows_the_packages_stages_and_events(tmp_path):
    said = spawn_cli(
        tmp_path, "run", "one-bulge", "--no-plots", "-log_view", mesh__cells=4, time__end=3e-6
    ).stdout
    assert all(f"KS {stage}" in said for stage in ("set-up", "steps", "output"))
    steps = said.partition("Event Stage 2: KS steps")[2]
    counts = {name: int(count) for name, count in re.findall(r"(?m)^(KS[A-OQ-Z]\w+) +(\d+)", steps)}
    assert counts["KSStep"] == counts["KSNewton"] == counts["KSSignalSolve"] == 3 < counts["KSRate"]

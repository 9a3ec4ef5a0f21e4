"""Each common PETSc option takes effect, or is refused with the reason."""

import re
import shlex

import pytest
from petsc4py import PETSc
from support import assert_same_numbers, run_case

import ks_firedrake as ks

SMALL = {"mesh__cells": 6, "time__end": 2e-6, "initial__u": "20 + 900*exp(-30*(x^2 + y^2))"}
VIEW = " -snes_view"
#: Options as they are typed, and what the output must then show.
TAKE_EFFECT = {
    "-snes_monitor": "1 SNES Function norm",
    "-snes_converged_reason": "Nonlinear solve converged",
    "-snes_vi_monitor": "SNES VI Function norm",
    "-snes_rtol 1e-12" + VIEW: "relative=1e-12",
    "-snes_atol 1e-14" + VIEW: "absolute=1e-14",
    "-snes_stol 1e-12" + VIEW: "solution=1e-12",
    "-snes_max_it 17" + VIEW: "maximum iterations=17",
    "-snes_linesearch_type bt" + VIEW: "type: bt",
    "-snes_linesearch_type cp" + VIEW: "type: cp",
    "-snes_linesearch_damping 0.99 -snes_linesearch_monitor -snes_monitor": "5 SNES Function norm",
    "-snes_lag_preconditioner 2" + VIEW: "Preconditioned is rebuilt every 2",
    "-snes_ksp_ew" + VIEW: "Eisenstat-Walker",
    "-snes_error_if_not_converged": "",
    "-ksp_error_if_not_converged": "",
    "-snes_fd": "",
    "-snes_fd_color": "",
    "-snes_mf_operator": "",
    "-snes_test_jacobian": r"\|\|J - Jfd\|\|_F/\|\|J\|\|_F = [\d.]+e-(0[6-9]|1)",
    "-ksp_monitor": "KSP Residual norm",
    "-ksp_converged_reason": "Linear solve converged",
    "-ksp_rtol 1e-12" + VIEW: "relative=1e-12",
    "-ksp_max_it 33" + VIEW: "maximum iterations=33",
    "-ksp_type gmres -ksp_gmres_restart 11" + VIEW: "restart=11",
    "-ksp_type bcgs" + VIEW: "type: bcgs",
    "-ksp_type preonly -pc_type lu" + VIEW: "type: lu",
    "-pc_type lu -pc_factor_mat_solver_type mumps" + VIEW: "MUMPS",
    "-pc_type ilu -pc_factor_levels 3" + VIEW: "3 levels of fill",
    "-pc_type jacobi" + VIEW: "type: jacobi",
    "-pc_type asm -sub_pc_type lu" + VIEW: "type: asm",
    "-pc_type gamg" + VIEW: "type: gamg",
    "-pc_type none" + VIEW: "type: none",
    "-signal_ksp_type preonly -signal_ksp_view": "type: preonly",
    "-signal_ksp_type gmres -signal_pc_type sor -signal_ksp_rtol 1e-14 -signal_ksp_view": "type: sor",
    "-signal_ksp_monitor": "Residual norms for signal_ solve",
}
REFUSED = {
    "-snes_mf": "Use snes_mf_operator",
    "-snes_convergence_test skip": "a test of our own",
    "-npc_snes_type nrichardson": "ignore the bounds",
    "-pc_type ilo": "PETSc refuses",
    "-ksp_type gmers": "PETSc refuses",
}
SNES_TYPES = ["vinewtonrsls", "vinewtonssls"]


@pytest.fixture
def typed():
    """Runs the small case with options in PETSc's own table, where the command line puts them."""
    table, before = PETSc.Options(), set(PETSc.Options().getAll())

    def run(options, **settings):
        table.insertString(shlex.join(options.split()))
        try:
            return run_case("one-bulge", **SMALL | settings)
        finally:
            for name in set(table.getAll()) - before:
                table.delValue(name)

    return run


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("snes_type", SNES_TYPES)
@pytest.mark.parametrize("options", TAKE_EFFECT)
def test_options_that_take_effect(options, snes_type, order, typed, capfd):
    expected = run_case("one-bulge", time__order=order, **SMALL)[1]
    if (options, snes_type) == ("-snes_mf_operator", "vinewtonssls"):
        with pytest.raises(ks.InputError, match="needs vinewtonrsls"):
            typed(f"-snes_type {snes_type} {options}", time__order=order)
        return
    simulation, rows = typed(f"-snes_type {snes_type} {options}", time__order=order)
    assert re.search(TAKE_EFFECT[options], capfd.readouterr().out)
    assert_same_numbers(rows, expected, 1e-9)
    assert simulation.notes == list(simulation.unresolved.values())  # None of options.


@pytest.mark.parametrize("snes_type", SNES_TYPES)
@pytest.mark.parametrize("options", REFUSED)
def test_options_that_are_refused(options, snes_type, typed):
    with pytest.raises(ks.InputError, match=REFUSED[options]):
        typed(f"-snes_type {snes_type} {options}")


@pytest.mark.parametrize("options", ["-snes_fd", "-snes_fd_color", "-snes_mf_operator"])
def test_differences_evaluate_the_residual_more_often(options, typed, monkeypatch):
    from ks_firedrake.system.subsystem import Subsystem

    calls, assemble = [], Subsystem.evaluate
    monkeypatch.setattr(Subsystem, "evaluate", lambda *given: calls.append(0) or assemble(*given))
    typed("-snes_max_it 9")
    plain = len(calls)
    typed(options)
    assert len(calls) - plain > (20 if options == "-snes_fd" else 3) * plain


def test_only_a_real_failure_is_an_error(typed):
    """These steps need a second attempt from a better guess."""
    hard = {"initial__u": "1000*(x^2 + y^2 < 0.02)", "mesh__cells": 12, "time__dt": 1e-2, "time__end": 2e-2}
    assert_same_numbers(
        typed("-snes_error_if_not_converged", **hard)[1], run_case("one-bulge", **hard)[1], 1e-9
    )
    with pytest.raises(ks.SolverError, match="DIVERGED_MAX_IT"):
        typed("-snes_error_if_not_converged -snes_max_it 0")


@pytest.mark.parametrize("snes_type", SNES_TYPES)
@pytest.mark.parametrize("more", ["", "-pc_fieldsplit_type schur -fieldsplit_v_pc_type lu"])
def test_fieldsplit_works_on_coupled_fields_and_is_refused_on_one(more, snes_type, typed, capfd):
    vacuum = {"time__order": 2, "initial__u": "1000*(x^2 + y^2 < 0.05)"}
    options = f"-snes_type {snes_type} -pc_type fieldsplit -snes_view {more}"
    assert_same_numbers(typed(options, **vacuum)[1], run_case("one-bulge", **SMALL | vacuum)[1], 1e-9)
    assert ("Schur" if more else "(fieldsplit_u_)") in capfd.readouterr().out
    with pytest.raises(ks.InputError, match="each is solved alone"):
        typed(options)


@pytest.mark.parametrize("more", ["", "-pc_factor_mat_ordering_type rcm"])
def test_lu_of_coupled_fields_pivots_unless_its_factors_are_tuned(more, typed, capfd):
    vacuum = {"time__order": 2, "initial__u": "1000*(x^2 + y^2 < 0.05)"}
    rows = typed(f"-pc_type lu -snes_view {more}", **vacuum)[1]
    assert_same_numbers(rows, run_case("one-bulge", **SMALL | vacuum)[1], 1e-9)
    assert ("umfpack" in capfd.readouterr().out) == (PETSc.Sys.hasExternalPackage("umfpack") and not more)


@pytest.mark.parametrize(
    "options",
    [
        "-signal_ksp_type preonly -signal_pc_type jacobi",
        "-signal_ksp_type richardson -signal_ksp_norm_type none -signal_ksp_max_it 1",
    ],
)
def test_a_signal_that_is_left_unsolved_is_an_error(options, typed):
    with pytest.raises(ks.InputError, match="leave v solved only to"):
        typed(options, time__dt=0.01, time__end=0.02)


@pytest.mark.parametrize("options", ["-snes_atol 1e9", "-signal_ksp_rtol 0.1"])
def test_loose_tolerances_get_a_note(options, typed):
    assert any("solved only to" in note for note in typed(options)[0].notes)


@pytest.mark.parametrize("value", ["true", "false"])
def test_a_monitor_in_a_case_file_is_on_or_off(value, capfd):
    run_case("one-bulge", solver__density__snes_monitor=value, solver__signal__ksp_view=value, **SMALL)
    said = capfd.readouterr().out
    assert ("SNES Function norm" in said) == ("KSP Object" in said) == (value == "true")


def test_an_interruption_inside_a_solve_is_not_blamed_on_the_options():
    def interrupt(*_):
        raise KeyboardInterrupt

    scheme = ks.VertexScheme(
        ks.Model({"u": ks.Species()}), ks.box_mesh(0, 1, 9), density_options={"snes_max_it": 9}
    )
    simulation = ks.Simulation(scheme, {"u": lambda x: 1 + x}, 0.1)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("ks_firedrake.solvers.stage.StageEquations.assemble_jacobian", interrupt)
        simulation.step()

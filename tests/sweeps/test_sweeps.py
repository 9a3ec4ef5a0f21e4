"""Sweeps: their rows, their workers, and what survives a crash or a kill."""

import csv
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from mpi4py import MPI
from support import DATA, ENVIRONMENT, on_two_ranks, python_command, read_rows, spawn_cli, started, wait_for

import ks_firedrake as ks
from ks_firedrake.output.sweep_folder import Status, SweepFolder
from ks_firedrake.runtime.workers import Workers

LOGISTIC = """
model = {parameters = {chi = 3, r = 1}, species.u = {sensitivity.v = "chi", growth = "r*u*(1 - u)"}, \
signals.v = {production = "u", decay = 1}}
mesh = {lower = [0], upper = [5], cells = 40}
initial = {u = "1 + 0.01*cos(0.4*pi*x) + 0.001*random()", v = 1}
time = {dt = 0.01, end = 2000, tolerance = 1e-2, stop_when_steady = true}
"""
# Its run goes wrong in the way that `fate` chooses, for as long as the file "cursed" exists.
FATES = """
import os, signal, time
import ks_firedrake as ks

def make(fate=0):
    print("making fate", fate)
    if os.path.exists("cursed"):
        if fate == 1:
            os.kill(os.getpid(), signal.SIGSEGV)
        if fate == 2:
            open("hanging", "w").write(str(os.getpid()))
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            time.sleep(200)
        if fate == 3:
            raise ValueError("no such\\nfate")
    return ks.Model({"u": ks.Species(growth=lambda u: (1 + fate) - u)})
"""
FATED = """
model.name = "fates.py:make"
mesh = {lower = [0], upper = [1], cells = 4}
initial.u = 1
time = {dt = 1, end = 30}
"""


def rows(folder):
    """Without what depends on the machine."""
    with open(Path(folder, "sweep.csv"), encoding="utf-8") as stream:
        return [
            {key: cell for key, cell in row.items() if key != "wall_time"} for row in csv.DictReader(stream)
        ]


def statuses(folder):
    return [row["status"] for row in rows(folder)]


def write_fated(fates):
    Path("fates.py").write_text(FATES)
    Path("fated.toml").write_text(f"{FATED}sweep.fate = {fates}")
    Path("cursed").touch()


def started_sweep(*words):
    command = python_command("-m", "ks_firedrake", "sweep", *words, "-o", "out", "--no-plots")
    buffered = {name: value for name, value in ENVIRONMENT.items() if name != "PYTHONUNBUFFERED"}
    return started(command, env=buffered, start_new_session=True)


def onset(r):
    """Of the modes of the interval (0, 5)."""
    squares = (np.arange(1, 9)[:, None] * np.pi / 5) ** 2
    return ((squares + r) * (squares + 1) / squares).min(axis=0)


def test_a_phase_diagram_is_the_same_on_any_workers(cli, tmp_path, shared_workers):
    sweep = "[sweep]\nchi = [3, 5.4]\nr = {from = 0.25, to = 4, count = 3, log = true}\ninitial.seed = [1, 2]"
    Path("case.toml").write_text(LOGISTIC + sweep)
    assert "12 of 12 runs done" in cli("sweep", "case.toml", "-o", "two", "-j2").out
    result = ks.load_sweep("two")
    assert result.keys == {"chi": [3, 5.4], "r": [0.25, 1, 4], "initial.seed": [1, 2]}
    assert list(result.table)[:5] == ["chi", "r", "initial.seed", "status", "outcome"]
    assert result.table["initial.seed"][:3].tolist() == [1, 2, 1]
    is_above = result.grid("chi") > onset(result.table["r"]).reshape(2, 3, 2)
    np.testing.assert_array_equal(result.grid("outcome"), np.where(is_above, "steady", "uniform"))
    chi, r = np.concatenate(result.onset).T
    assert len(r) > 20 and chi == pytest.approx(onset(r), rel=2e-3)
    assert "initial.seed" not in [each.get_ylabel() for each in result.figure().axes]

    run = result.run({"chi": 5.4, "r": 1, "initial.seed": 2})
    assert (run.outcome.peaks, run.diagnostics["u_max"][-1]) == (2, result.table["u_max"][9])
    cli("run", run.folder / "case.toml", "-o", "alone", "--no-plots")
    assert read_rows("alone")[-1]["u_max"] == result.table["u_max"][9]

    printed = spawn_cli(tmp_path, "sweep", "two/case.toml", "-o", "ranks", "--no-plots", ranks=2).stdout
    assert "on 1 worker\n" in printed and rows("ranks") == rows("two")
    Path("two/sweep.png").unlink()
    assert "sweep.png" in cli("plot", "two").out and Path("two/sweep.png").exists()


def test_a_run_that_fails_crashes_or_hangs_stops_no_other(cli, shared_workers, monkeypatch):
    monkeypatch.setattr("ks_firedrake.runtime.workers._GRACE", 0.5)
    write_fated([1, 0, 2, 3, 4])
    cli("sweep", "fated.toml", "-o", "out", "-j", 2, "--time-limit", 15)
    crashed, first, late, failed, last = statuses("out")
    assert (first, last) == ("done", "done") and "crashed its worker: SIGSEGV" in crashed
    assert late == "ran past the time limit of 15 s" and failed.endswith("line 15: no such fate")
    assert not psutil.pid_exists(int(Path("hanging").read_text()))

    Path("cursed").unlink()
    before = Path("out/run-1/status.json").stat().st_mtime_ns
    assert "2 done already" in cli("sweep", "fated.toml", "-o", "out", "-j", 1, "--resume").out
    assert ks.load_sweep("out").table["u_max"] == pytest.approx([2, 1, 3, 4, 5])
    assert Path("out/run-1/status.json").stat().st_mtime_ns == before
    assert (
        "differs in [time]" in cli("sweep", "fated.toml", "-o", "out", "--resume", status=2, time__end=9).err
    )

    Path("out/run-4/mine.txt").touch()
    cli("run", "fated.toml", "-o", "out", "--overwrite", "--no-plots")
    assert [path.name for path in Path("out").glob("run-*/*")] == ["mine.txt"]
    assert not list(Path("out").glob("sweep*"))


def test_a_crash_under_mpiexec_is_a_row_too(cli, tmp_path):
    write_fated([1, 0])
    done = spawn_cli(tmp_path, "sweep", "fated.toml", "-o", "out", "--no-plots", "-snes_monitor", ranks=2)
    assert "SNES Function norm" in done.stdout and "Warning" not in done.stderr
    assert [each.split()[0] for each in statuses("out")] == ["crashed", "done"]


def test_a_kill_loses_no_finished_run_and_leaves_no_worker(cli, shared_workers):
    write_fated([0, 4, 2, 5])
    with started_sweep("fated.toml", "-j", 1) as process:
        wait_for(lambda: Path("hanging").exists() and Path("hanging").read_text(), process)
        worker = psutil.Process(int(Path("hanging").read_text()))
        process.kill()
        printed = process.communicate(timeout=60)[0]  # a worker that lives on would hold the pipe open
    assert "making fate 4" in printed and "making fate 2" in printed
    assert not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE
    Path("cursed").unlink()
    Path("out/run-2").mkdir()
    Path("out/run-2/checkpoint.npz").write_text("damaged")
    assert "2 done already" in cli("sweep", "fated.toml", "-o", "out", "-j", 1, "--resume").out
    assert ks.load_sweep("out").table["u_max"] == pytest.approx([1, 5, 3, 6])


def test_ctrl_c_leaves_checkpoints_to_go_on_from(cli, shared_workers):
    write_fated([0, 4])
    settings = ["--set", "time.end=1000", "-j", 1]
    with started_sweep("fated.toml", *settings) as process:
        wait_for(Path("out/run-0/case.toml").exists, process)
        os.killpg(process.pid, signal.SIGINT)
        assert "go on with --resume" in process.communicate(timeout=60)[0] and process.returncode == 130
    assert statuses("out") == ["was interrupted", "not run yet"]
    first, status = read_rows("out/run-0"), Status.read(Path("out/run-0"))
    status.notes.append("a note on an early step")
    status.write(Path("out/run-0"))
    cli("sweep", "fated.toml", "-o", "out", "--resume", "--no-plots", *settings)
    assert statuses("out") == ["done", "done"] and read_rows("out/run-0")[: len(first)] == first
    assert "in run 0: a note on an early step" in ks.load_sweep("out").notes


def test_a_run_and_a_sweep_note_an_instability_that_the_mesh_misses(cli, shared_workers):
    # The largest k² of two cells is 0.64, which grows only above chi = 11.9.
    Path("case.toml").write_text(LOGISTIC + "sweep.initial.seed = [1]")
    settings = {"mesh__cells": 2, "model__parameters": "{chi = 10, r = 4}"}
    assert onset(4) < 10
    for command in (["run"], ["sweep", "-j1"]):
        assert "instability" in cli(*command, "case.toml", "--no-plots", **settings).out


def test_a_function_is_swept_from_python(shared_workers):
    def make(k1):
        scheme = ks.VertexScheme(ks.models.keller_segel(k1=k1), ks.box_mesh(0, np.pi, 30))
        return ks.Simulation(scheme, {"u": lambda x: 1 + np.cos(x) / 10, "v": 1}, dt=0.1, tolerance=1e-2)

    result = ks.sweep(make, {"k1": np.array([1.5, 3])}, end=1e3, stop_when_steady=True, workers=1)
    assert result.table["outcome"].tolist() == ["uniform", "steady"]
    assert np.ravel(result.onset) == pytest.approx([2], rel=1e-4)
    assert result.run(1).outcome.wavelength == pytest.approx(2 * np.pi)
    assert result._repr_png_().startswith(b"\x89PNG")


def test_a_worker_may_grow_and_what_it_writes_is_not_lost(tmp_path, monkeypatch, capfd):
    def grow():
        # The memory and the open file both outlast the task.
        os.kept = np.ones(50_000_000), open(tmp_path / "log", "a")  # noqa: SIM115
        print("to the file", file=os.kept[1])
        print("to the console", end="")
        time.sleep(1.1)  # loky looks at the memory once a second
        return os.getpid()

    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    with Workers(1, MPI.COMM_SELF, lambda: 0) as pool:
        assert pool.result(pool.submit(grow)) == pool.result(pool.submit(os.getpid))
    assert (tmp_path / "log").read_text() == "to the file\n" and capfd.readouterr() == ("to the console", "")


def test_ranks_on_several_machines_get_a_folder_that_all_can_see(tmp_path):
    script = """
import os, platform, tempfile
import pytest
from mpi4py import MPI
from ks_firedrake.output.claim import folder_or_temporary

assert str(folder_or_temporary(None, MPI.COMM_WORLD)[0].parent) == tempfile.gettempdir()
with pytest.MonkeyPatch.context() as patch:
    patch.setattr(platform, "node", lambda: f"node-{MPI.COMM_WORLD.rank}")
    path, keeper = folder_or_temporary(None, MPI.COMM_WORLD)
assert path.is_dir() and str(path.parent) == os.getcwd()
MPI.COMM_WORLD.barrier()
del keeper
"""
    (tmp_path / "script.py").write_text(script)
    on_two_ranks(tmp_path, "script.py")
    assert os.listdir(tmp_path) == ["script.py"]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ("", "sweep: is missing"),
        ("sweep.chii = [1]", "Did you mean 'chi'?"),
        ("sweep.seed = [1]", "initial.seed"),
        ("sweep.mesh.cell = [10, 20]", "Did you mean 'cells'?"),
        ("sweep.mehs.cells = [10, 20]", "Did you mean 'mesh'?"),
        ("sweep.chi = 3", "expected a list"),
        ("sweep.chi = []", "expected a list"),
        ("sweep.chi = [1, nan]", "must be finite"),
        ("sweep.chi = [1, 2024-01-31]", "2024-01-31 is a date"),
        ("sweep.time.end = [10:30:00]", "a time of day"),
        ("sweep.mesh.cells = [[4, 2024-01-31T10:00:00]]", "is a date"),
        (f"sweep.chi = [1, {10**400}]", "too large"),
        (f"sweep.mesh.cells = [{10**30}]", "too large"),
        ("sweep.chi = [true, 'much']", "sweep.chi: expected a number"),
        ("sweep.scheme.degree = [0, -1]", "a whole number from 1 up"),
        ("sweep.chi = {from = -1e308, to = 1e308, count = 3}", "too wide"),
        ("sweep.chi = [1, 2, 1.0]", "same value twice"),
        ("sweep.chi = {from = 1, to = 2}", "sweep.chi.count: is missing"),
        ("sweep.chi = {from = 0, to = 2, count = 3, log = true}", "cannot hold 0"),
        ("sweep = {chi = [1], model.parameters.chi = [2]}", "twice"),
        ("sweep.chi = {from = 1, to = 2, count = 1e15}", "too many runs"),
        ("sweep = {chi = {from = 1, to = 2, count = 999}, r = {from = 1, to = 2, count = 999}}", "999 × 999"),
    ],
    ids=lambda text: text[:40],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(sweep, message, tmp_path):
    (tmp_path / "case.toml").write_text(LOGISTIC + sweep)
    with pytest.raises(ks.InputError) as refusal:
        ks.sweep(tmp_path / "case.toml", folder=tmp_path / "out")
    assert message in str(refusal.value) and not (tmp_path / "out").exists()


def test_settings_reach_a_key_with_dots(tmp_path):
    (tmp_path / "case.toml").write_text(
        LOGISTIC + 'sweep = {"initial.seed" = [1], r = {from = -1, to = 1, count = 3}}'
    )
    case = ks.load_case(tmp_path / "case.toml", ["sweep.initial.seed=[4, 5]", "sweep.r.count=11"])
    assert case.sweep == {"initial.seed": [4, 5], "r": [k / 5 for k in range(-5, 6)]}


def test_clashing_columns_and_text_survive_the_table(tmp_path):
    folder = SweepFolder(
        tmp_path, {"u_max": [1, 2], "initial.u": ["-x", "=1"], "mesh.cells": [[2, 3], 4]}, {}
    )
    folder.enter(0, Status("done", {"outcome": "steady", "speed": 3}, {"u_max": 0.5, "speed": 7}))
    folder.save()
    result = ks.load_sweep(tmp_path)
    first = {name: column[0] for name, column in result.table.items()}
    assert (first["sweep.u_max"], first["u_max"], first["speed"], first["diagnostics.speed"]) == (
        1,
        0.5,
        3,
        7,
    )
    assert (first["initial.u"], first["mesh.cells"]) == ("-x", "[2, 3]")
    assert "sweep.u_max" in str(result) and len(result.figure().axes) == 2


def test_a_stored_sweep_opens_and_resumes(cli, shared_workers):
    shutil.copytree(DATA / "sweep-format-1", "out")
    assert str(ks.load_sweep("out")).startswith("2 of 2 runs done: 1 uniform, 1 steady")
    assert ks.load_sweep("out").run(1).outcome.peaks == 2
    before = ks.load_sweep("out").table["u_max"]
    Path("out/run-0/status.json").unlink()
    assert "1 done already" in cli("sweep", "out/case.toml", "-o", "out", "-j", 1, "--resume").out
    assert ks.load_sweep("out").table["u_max"] == pytest.approx(before, rel=1e-5)
    cli("plot", "out/run-1")


def test_a_convergence_study_is_the_same_on_workers(cli, shared_workers):
    Path("case.toml").write_text(LOGISTIC)
    for workers in (1, 2):
        settings = {"time": "{dt = 0.1, end = 1}", "initial__u": "1 + cos(pi*x)/2"}
        cli("converge", "case.toml", "--levels", 3, "-j", workers, "-o", workers, **settings)
    assert Path("1/convergence.csv").read_text() == Path("2/convergence.csv").read_text()

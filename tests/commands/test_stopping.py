"""A wall-time limit, or SIGUSR1 to mpiexec, stops each long command with nothing lost."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from support import TWO_RANKS, contents, read_rows, spawn_cli

import ks_firedrake as ks
from ks_firedrake.cli import _seconds

CASE = """
model = {parameters.k = 0.5, species.u.growth = "u*(k - u)"}
mesh = {lower = [0], upper = [1], cells = 8}
initial.u = "0.6 + cos(pi*x)/10"
scheme.name = "vertex"
time = {dt = 0.01, end = 1e6}
branches = {parameter = "k", range = [0.5, 2], depth = 0}
sweep.initial.seed = [1, 2]
"""
WORDS = ["case.toml", "-o", "out", "--no-plots", "--resume"]


@pytest.fixture(autouse=True)
def case(cli):
    Path("case.toml").write_text(CASE)


def stop_with_sigusr1(command, file):
    """Runs the command on two ranks, and signals mpiexec once the file exists."""
    with ThreadPoolExecutor() as thread:
        job = thread.submit(spawn_cli, Path.cwd(), command, *WORDS, ranks=2, status=128 + signal.SIGUSR1)
        while not job.done() and not Path(file).exists():
            time.sleep(0.002)
        if not job.done():
            TWO_RANKS.send_signal(signal.SIGUSR1)
        assert "go on with --resume" in job.result().stdout


def test_a_run_on_two_ranks_stops_and_goes_on(cli):
    spawn_cli(".", "run", *WORDS, "--wall-time", 1e-9, ranks=2, status=142)
    assert len(read_rows("out")) == 2  # there is always one step, so a chain of jobs advances
    Path("out/case.toml").unlink()
    stop_with_sigusr1("run", "out/case.toml")
    last = int(read_rows("out")[-1]["step"])
    assert (
        last > 1 and f"resuming from step {last}," in cli("run", *WORDS, "--wall-time", 1e-9, status=142).out
    )


def test_a_diagram_on_two_ranks_stops_and_goes_on(cli):
    spawn_cli(".", "branches", *WORDS, "--wall-time", 1e-9, ranks=2, status=142)
    rows = len(ks.load_branches("out").table["value"])
    stop_with_sigusr1("branches", f"out/solution/step_{rows:07d}.pvtu")
    rows = len(list(Path("out/solution").glob("*.pvtu")))
    assert f"resuming after {rows} rows" in cli("branches", *WORDS, "--wall-time", "1:00:00").out
    assert ks.load_branches("out").complete


def test_a_sweep_on_two_ranks_stops_with_a_checkpoint(cli):
    spawn_cli(".", "sweep", *WORDS, "--wall-time", 1e-9, ranks=2, status=142)
    assert ks.load_sweep("out").table["status"].tolist() == ["not run yet"] * 2
    stop_with_sigusr1("sweep", "out/run-0/case.toml")
    assert ks.load_sweep("out").table["status"].tolist() == ["was interrupted", "not run yet"]
    simulation = ks.load_case("out/run-0/case.toml").simulation()
    last = read_rows("out/run-0")[-1]["step"]
    assert ks.OutputFolder("out/run-0").resume(simulation) and simulation.steps == last > 0


def test_a_sweep_that_is_stopped_before_its_first_step_replaces_nothing(cli, shared_workers):
    cli("run", *WORDS, time__end=0.02)
    before = contents("out")
    cli("sweep", *WORDS[:-1], "--overwrite", "--wall-time", 1e-9, status=142)
    assert contents("out") == before


def test_a_wall_time_is_in_seconds_or_has_hours_minutes_and_seconds(cli):
    assert (_seconds("90"), _seconds("2:03:04")) == (90, 7384)
    for text in ("1:30", "0", "nan", "1:-1:0", "soon"):
        with pytest.raises(SystemExit):
            cli("run", *WORDS, "--wall-time", text)

"""Each command that writes a folder locks it, and loses nothing to a signal."""

import contextlib
import fcntl
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from support import (
    ENVIRONMENT,
    before_each_step,
    python_command,
    read_frames,
    read_rows,
    signal_once,
    spawn,
    terminal_attached,
)

import ks_firedrake as ks
from ks_firedrake.cli import main

CASE = """
model = {parameters.k = 0.5, species.u.growth = "-k*u"}
mesh = {lower = [0], upper = [1], cells = 32}
initial.u = "1 + cos(3*pi*x)"
scheme.name = "vertex"
time = {dt = 0.001, end = 0.01}
fit = {data = "data.csv", free = ["k"]}
"""
COMMANDS = {
    "run": ["run", "--no-plots"],
    "accuracy": ["run", "--accuracy", "1e-2", "--no-plots"],
    "fit": ["fit", "--no-plots"],
    "converge": ["converge", "--levels", "3"],
}


@pytest.fixture
def command(cli):
    Path("decay.toml").write_text(CASE)
    Path("data.csv").write_text("t,x,u\n0.005,0.5,0.9951\n0.01,0.5,0.99\n")

    def call(name, *words, **options):
        return cli(*COMMANDS[name], "decay.toml", "-o", "out", *words, **options)

    return call


def files_in(folder):
    return {str(path.relative_to(folder)) for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_folder_that_cannot_be_used_is_refused_before_any_work(name, command, monkeypatch):
    before_each_step(monkeypatch, lambda _: pytest.fail("it has begun"))
    os.mkdir("out")
    descriptor = os.open("out", os.O_RDONLY)
    fcntl.flock(descriptor, fcntl.LOCK_EX)
    assert "another run is writing" in command(name, "--overwrite", status=2).err and not files_in("out")
    os.close(descriptor)
    assert "cannot write /proc/self" in command(name, "--overwrite", "-o", "/proc/self", status=1).err


@pytest.mark.parametrize("name", COMMANDS)
def test_the_lock_holds_from_the_first_step_to_the_last(name, command, monkeypatch):
    def try_to_lock(simulation):
        descriptor = os.open("out", os.O_RDONLY)
        with pytest.raises(BlockingIOError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        os.close(descriptor)

    before_each_step(monkeypatch, try_to_lock)
    command(name)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupted_search_keeps_the_last_finished_run(number, command, monkeypatch):
    signal_once(monkeypatch, number, lambda simulation: simulation.scheme.density_graph.size == 129)
    with terminal_attached():
        command("accuracy", "--accuracy", "1e-5", "--set", "scheme.degree=1", status=128 + number)
    found, rows = json.loads(Path("out/accuracy.json").read_text()), read_rows("out")
    assert (rows[-1]["t"], rows[-1]["unknowns"], found["cells"]) == (0.01, 65, 64)
    assert 1e-4 < found["error"] < 1e-3 and "interrupted" in found["reason"] and not found["reached"]


def test_a_search_that_is_interrupted_at_a_high_degree_does_not_go_back_to_degree_1(command, monkeypatch):
    signal_once(monkeypatch, signal.SIGTERM, lambda simulation: simulation.scheme.degree > 1)
    command("accuracy", "--accuracy", "1e-5", status=143)
    found = json.loads(Path("out/accuracy.json").read_text())
    assert (found["cells"], found["degree"]) == (32, 1) and "interrupted" in found["reason"]


def test_an_interrupted_study_keeps_its_finished_levels(command, monkeypatch):
    signal_once(monkeypatch, signal.SIGTERM, lambda simulation: simulation.scheme.density_graph.size == 129)
    command("converge", status=143)
    assert np.genfromtxt("out/convergence.csv", delimiter=",", names=True)["unknowns"] == 33


def test_an_interrupted_fit_leaves_nothing_of_the_one_before(command, monkeypatch):
    command("fit")
    signal_once(monkeypatch, signal.SIGTERM, lambda _: not Path("out/diagnostics.csv").exists())
    command("fit", "--overwrite", status=143)
    assert files_in("out") == {"fit.json", "case.toml"}
    found = json.loads(Path("out/fit.json").read_text())["parameters"]["k"]["value"]
    assert float(ks.load_case("out/case.toml").parameters["k"]) == found == 0.5


def test_a_signal_during_the_best_run_keeps_the_fit_and_a_checkpoint(command, cli, monkeypatch):
    signal_once(monkeypatch, signal.SIGTERM, lambda _: Path("out/.partial/diagnostics.csv").exists())
    assert "standard error" in command("fit", status=143).out
    assert json.loads(Path("out/fit.json").read_text())["converged"]
    cli("run", "out/case.toml", "-o", "out", "--resume", "--no-plots")
    assert read_rows("out")[-1]["t"] == 0.01


@pytest.mark.parametrize("name", ["accuracy", "fit"])
def test_a_command_that_starts_from_its_own_folder_reads_it_once(name, command):
    command("run")
    command(name, "-o", "other", initial__u__run="out")
    command(name, "--overwrite", initial__u__run="out")
    assert read_rows("out")[-1]["u_max"] == read_rows("other")[-1]["u_max"]


def test_a_stored_case_keeps_its_name(command, cli):
    command("run")
    cli("run", "out/case.toml", "--accuracy", 0.1, "--no-plots")
    cli("run", "output/decay/case.toml", "--accuracy", 0.1, "--no-plots")
    assert sorted(os.listdir("output")) == ["decay", "decay-accuracy"]
    command("converge", "--overwrite")
    cli("converge", "output/decay/case.toml", "-o", "output/decay", "--overwrite", "--levels", 3)
    assert "case.toml" in files_in("output/decay") - files_in("out")


def test_a_full_console_costs_no_work(command, capsys):
    with open("/dev/full", "w") as full, contextlib.redirect_stdout(full):
        assert main(["run", "decay.toml", "-o", "out", "--no-plots"]) == 1
    assert "could not be printed: No space" in capsys.readouterr().err and read_rows("out")[-1]["t"] == 0.01


def test_a_reader_that_leaves_ends_the_run_with_a_checkpoint(command, cli, monkeypatch):
    words = ["run", "decay.toml", "-o", "out", "--no-plots", "--set", "time.end=0.1"]
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # as in the command, where PETSc handles no signals
    reader, writer = os.pipe()
    with monkeypatch.context() as patch, open(writer, "w") as pipe, contextlib.redirect_stdout(pipe):
        before_each_step(patch, lambda simulation: simulation.steps == 3 and os.close(reader))
        assert main(words) == 141
    last = int(read_rows("out")[-1]["step"])
    assert 3 < last < 100 and f"resuming from step {last}," in cli(*words, "--resume").out


def test_a_cache_that_cannot_be_written_is_replaced(tmp_path):
    script = (
        "import os; from ks_firedrake.runtime.process import find_writable_caches; find_writable_caches(); "
        "print(os.environ['PYOP2_CACHE_DIR'])"
    )
    environment = ENVIRONMENT | {"PYOP2_CACHE_DIR": "/proc/self/cache", "TMPDIR": str(tmp_path)}
    done = spawn(python_command("-c", script), tmp_path, env=environment)
    assert "/proc/self/cache cannot be written" in done.stderr and done.stdout.startswith(str(tmp_path))


def test_names_stay_text_in_any_locale_and_spreadsheet(cli, tmp_path):
    Path("names.toml").write_text(
        'model.species."ρ" = {}\nmesh = {lower = [0], upper = [1], cells = 4}\ninitial."ρ" = 2\n'
        "time = {dt = 1, end = 1}\n"
        'output.integrals = {"=1+1" = "ρ", "\'@a" = 1, a_mass = 1, a_min = 1, a_max = 1}\n',
        encoding="utf-8",
    )
    in_ascii = ENVIRONMENT | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    spawn(python_command("-m", "ks_firedrake", "run", "names.toml", "-o", "out"), tmp_path, env=in_ascii)
    cli("run", "names.toml", "-o", "out", "--resume", time__end=2)
    run = ks.load_run("out")
    assert [name for name in read_rows("out")[0] if name[0] in "='"] == ["'=1+1", "''@a"]
    assert run.diagnostics["=1+1"] == pytest.approx(2) and run.diagnostics["'@a"] == pytest.approx(1)
    assert run.sample("ρ", 0, 0.5) == 2 and Path("out/summary.png").exists()


def test_many_frames_are_not_listed_anew_for_each(cli, monkeypatch):
    listed = []
    monkeypatch.setattr("ks_firedrake.output.frames._LISTING_SHARE", 1e-9)
    write = ks.output.frames.write_series
    monkeypatch.setattr(
        "ks_firedrake.output.frames.write_series",
        lambda folder, entries: (listed.append(len(entries)), write(folder, entries)),
    )
    cli("run", "one-bulge", "-o", "out", "--no-plots", mesh__cells=2, time__end=3e-4, output__frames=300)
    assert len(read_frames("out")) == 301 and listed[-2:] == [99, 301]


def test_check_draws_the_start_and_holds_where_it_cannot(command, cli):
    Path("start.csv").write_text("x,u\n0,1\n1,2\n")
    said = cli("check", "decay.toml", initial__u="start.csv").out
    assert "x from 'x', u from 'u'" in said and Path("output/decay-check/initial.png").exists()
    assert "cannot write" in cli("check", "decay.toml", "-o", "/proc/self").out

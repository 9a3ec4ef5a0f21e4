"""Memory over long runs, errors on one rank, closed pipes, and folders that are in use."""

import resource
import subprocess
import textwrap
import time

import pytest
from support import ENVIRONMENT, command_words, on_two_ranks, python_command, read_rows, spawn, square

import ks_firedrake as ks
from ks_firedrake.meshes.memory import container_limit

GROWTH = """
    import gc
    import psutil
    from ks_firedrake import load_case

    gc.freeze()  # or each collection would look through all the modules

    def growth(action, times):
        for _ in range(times // 2):  # caches fill first
            action()
        gc.collect()
        before = psutil.Process().memory_info().rss
        for _ in range(times):
            action()
        gc.collect()
        return (psutil.Process().memory_info().rss - before) / times / 1e6

    def start(name, *settings):
        return load_case(name, settings).simulation()

    refining = ["mesh.cells=6", "refine.threshold=0.8", "initial.u=900*exp(-20*(x^2 + y^2))"]
    refining.append("time.tolerance=0.05")  # a tighter one would lower the threshold
    steps = [start("one-bulge", "mesh.cells=24", "time.dt=1e-8", f"time.order={k}").step for k in (1, 2)]
    found = [growth(step, 400) for step in steps]
    found.append(growth(lambda: (gc.collect(), start("one-bulge", "mesh.cells=40").step()), 8))
    found.append(growth(lambda: (gc.collect(), start("collapse", *refining).step()), 6))
    assert all(mb < most for mb, most in zip(found, (0.002, 0.002, 0.3, 0.3))), found
"""


def script(folder, text):
    (folder / "script.py").write_text(textwrap.dedent(text))
    return "script.py"


@pytest.mark.parametrize("ranks", [1, 2])
def test_memory_stays_level(ranks, tmp_path):
    spawn(python_command(script(tmp_path, GROWTH), ranks=ranks), tmp_path)


def test_an_error_that_cannot_be_pickled_reaches_both_ranks(tmp_path):
    text = """
        import pytest
        import ks_firedrake as ks

        scheme = ks.DGScheme(ks.Model({"u": ks.Species()}), ks.box_mesh(0, 1, 8))

        def data(x):
            if scheme.comm.rank == 1:
                raise KeyError("mine", lambda: None)
            return x

        with pytest.raises((KeyError, RuntimeError), match="mine"):
            ks.Simulation(scheme, {"u": data}, 0.1)
    """
    on_two_ranks(tmp_path, script(tmp_path, text))


def start_run(folder, *words, **settings):
    command = python_command("-m", "ks_firedrake", *command_words(["run", "one-bulge", *words], settings))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, text=True, **pipes)


def test_a_closed_pipe_ends_the_run_quietly(tmp_path):
    with start_run(tmp_path, mesh__cells=20) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == "" and process.wait() == 141


def test_a_live_runs_folder_is_refused_and_a_dead_ones_is_not(cli, tmp_path):
    settings = {"mesh__cells": 4, "time__end": 10}
    with start_run(tmp_path, "-o", "out", **settings) as process:
        try:
            while not (tmp_path / "out/checkpoint.npz").exists():
                assert process.poll() is None
                time.sleep(0.05)
            for flag in ("--resume", "--overwrite"):
                assert (
                    "another run is writing"
                    in cli("run", "one-bulge", "-o", "out", flag, status=2, **settings).err
                )
        finally:
            process.kill()
    cli("run", "one-bulge", "-o", "out", "--resume", "--no-plots", mesh__cells=4, time__end=5e-6)
    assert len(read_rows("out")) == 6


def test_advice_on_a_used_folder_fits_the_caller(cli, tmp_path):
    (tmp_path / "used").mkdir()
    (tmp_path / "used/notes.txt").touch()
    said = cli("converge", "one-bulge", "-o", "used", status=2).err
    assert "--overwrite" in said and "resume" not in said
    simulation = ks.Simulation(ks.DGScheme(ks.Model({"u": ks.Species()}), square(2)), {"u": 1}, 1)
    with pytest.raises(ks.InputError, match=r"resume\(simulation\).*overwrite=True"):
        simulation.run(1, ks.OutputFolder("used"))


def test_a_mesh_beyond_the_address_space_is_refused(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (3_000_000_000,) * 2)

    words = command_words(["run", "one-bulge"], {"mesh__cells": 1500})
    done = spawn(python_command("-m", "ks_firedrake", *words), tmp_path, status=2, preexec_fn=limit)
    assert "this run may use" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("group", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_containers_limit_is_found(group, file, tmp_path):
    files = {
        "proc/self/cgroup": group,
        f"sys/fs/cgroup/{file}": "2000000000",
        "sys/fs/cgroup/memory.max": "max",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert container_limit(tmp_path) == 2e9

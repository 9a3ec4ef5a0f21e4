"""Checkpoints: kills, signals, other numbers of ranks, damage and full disks."""

import json
import os
import resource
import shutil
import signal
import textwrap

import numpy as np
import pytest
from support import (
    DATA,
    assert_same_numbers,
    command_words,
    contents,
    on_two_ranks,
    python_command,
    read_frames,
    read_rows,
    signal_once,
    spawn_cli,
    started,
    terminal_attached,
    wait_for,
)

from ks_firedrake.cli import main

RUN = ("run", "one-bulge", "--no-plots", "-o")
FIXED = {"mesh__cells": 12, "time__end": 1e-4, "output__frames": 10, "output__checkpoint_every": 3}
REFINED = {
    "model": "{species.u.sensitivity.v=1, signals.v={tau=0, production='u', decay=1, boundary={2=1}}}",
    "mesh__cells": 4,
    "initial__u": "1500*exp(-40*(x^2 + y^2) + x)",
    "refine__threshold": 0.7,
    "time__tolerance": 1e-2,
    "time__dt": 1e-5,
}


def assert_same_run(folder, unbroken):
    assert_same_numbers(read_rows(folder), read_rows(unbroken), 1e-9)
    frames = read_frames(folder)
    assert [t for t, _ in frames] == pytest.approx([t for t, _ in read_frames(unbroken)], rel=1e-12)
    assert all((folder / file).exists() for _, file in frames)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert main(command_words([*RUN, folder], FIXED)) == 0
    return folder


def has_rows(folder, count):
    try:
        return (folder / "diagnostics.csv").read_text().count("\n") > count
    except FileNotFoundError:  # a run that starts afresh removes the table
        return False


def test_killed_at_its_start_and_during_a_checkpoint(cli, tmp_path, unbroken):
    folder = tmp_path / "broken"
    command = python_command("-m", "ks_firedrake", *command_words([*RUN, "broken", "--resume"], FIXED))
    for due in (
        lambda: has_rows(folder, 0),
        lambda: has_rows(folder, 10) and (folder / "checkpoint.npz.partial").exists(),
    ):
        with started(command) as process:
            wait_for(due, process, pause=2e-4)
    cli(*RUN, "broken", "--resume", **FIXED)
    assert_same_run(folder, unbroken)
    assert sorted(os.listdir(folder / "solution")) == sorted(os.listdir(unbroken / "solution"))


@pytest.mark.quick
def test_each_signal_writes_a_checkpoint_and_leaves(cli, tmp_path, monkeypatch, unbroken):
    for count, number in enumerate([signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1], start=1):
        with monkeypatch.context() as patch, terminal_attached():
            signal_once(patch, number, lambda simulation, count=count: simulation.steps == 13 * count)
            assert "go on with --resume" in cli(*RUN, "broken", "--resume", status=128 + number, **FIXED).out
        assert read_rows("broken")[-1]["step"] == 13 * count + 1
    cli("plot", "broken")
    assert "resuming from step 53," in cli(*RUN, "broken", "--resume", **FIXED).out
    assert_same_run(tmp_path / "broken", unbroken)


def test_a_script_under_nohup_survives_a_hang_up_and_stops_in_order_on_sigterm(tmp_path):
    script = """
        import os, signal, sys
        import firedrake
        import ks_firedrake as ks
        from ks_firedrake.cli import main

        ks.box_mesh(0, 1, 2)
        os.kill(os.getpid(), signal.SIGHUP)
        sys.exit(main(["run", "one-bulge", "-o", "out", "--set", "mesh.cells=12", "--set", "time.end=1"]))
    """
    with started(["nohup", *python_command("-c", textwrap.dedent(script))], tmp_path) as process:
        for rows, number in ((2, signal.SIGHUP), (50, signal.SIGTERM)):
            wait_for(lambda rows=rows: has_rows(tmp_path / "out", rows), process)
            process.send_signal(number)
        out, err = process.communicate(timeout=100)
    assert process.returncode == 143 and "go on with --resume" in out and "Traceback" not in err


@pytest.mark.parametrize(
    ("settings", "interval"),
    [
        (FIXED | {"mesh__periodic": "x"}, 1e-5),
        (FIXED | {"time__order": 3}, 1e-5),
        (FIXED | {"time__tolerance": 1e-3, "mesh__cells": 20}, 1e-5),
        (REFINED, 2.8e-4),
    ],
)
def test_one_rank_then_two_then_one_with_later_ends(settings, interval, cli, tmp_path):
    def until(count):
        return settings | {"time__end": count * interval, "output__frames": count}

    cli(*RUN, "broken", **until(1))
    spawn_cli(tmp_path, *RUN, "broken", "--resume", ranks=2, **until(2))
    cli(*RUN, "broken", "--resume", **until(3))
    cli(*RUN, "unbroken", **until(3))
    assert_same_run(tmp_path / "broken", tmp_path / "unbroken")
    rows = read_rows("broken")
    assert (rows[-1]["unknowns"] > rows[0]["unknowns"]) == (settings is REFINED)
    cli("plot", "broken")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model__parameters__k1": 1.001}, "another model (it differs in u.sensitivity.v)"),
        ({"mesh__cells": 13}, "another mesh"),
        ({"mesh__pattern": "left"}, "another mesh"),
        ({"mesh__lower": [0, 0], "mesh__upper": [1, 1]}, "another mesh"),
        ({"scheme__name": "vertex"}, "another scheme"),
        ({"time__end": 1e-6}, "before the checkpoint"),
    ],
)
def test_another_case_is_refused_and_nothing_is_touched(change, message, cli, tmp_path):
    settings = FIXED | {"time__end": 3e-6}
    cli(*RUN, "out", **settings)
    before = contents(tmp_path)
    assert message in cli(*RUN, "out", "--resume", status=2, **settings | change).err
    assert contents(tmp_path) == before


def from_the_future(path):
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | {"header": json.dumps({"format_version": 3})})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-99]), "damaged"),
        (
            lambda path: path.write_bytes(path.read_bytes()[:-5000] + b"rot" + path.read_bytes()[-4997:]),
            "damaged",
        ),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.unlink(), "no checkpoint"),
        (from_the_future, "format 3"),
    ],
)
def test_a_damaged_checkpoint_harms_nothing(damage, message, cli, tmp_path):
    cli(*RUN, "out", **FIXED | {"time__end": 3e-6})
    damage(tmp_path / "out" / "checkpoint.npz")
    before = contents(tmp_path)
    assert message in cli(*RUN, "out", "--resume", status=2, **FIXED).err
    assert contents(tmp_path) == before


def test_a_full_disk_gives_an_error_and_the_run_can_go_on(cli, tmp_path):
    longer = FIXED | {"time__end": 3e-4, "output__frames": 30}
    cli(*RUN, "unbroken", **longer)
    cli(*RUN, "broken", **FIXED | {"time__end": 1e-5, "output__frames": 1})
    # A limit on the size of files stops the table half way, as a full disk would.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, limits[1]))
    try:
        assert "cannot write" in cli(*RUN, "broken", "--resume", status=1, **longer).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 10 < len(read_rows("broken")) < 300 and None not in [
        row["dissipation_decay"] for row in read_rows("broken")[1:]
    ]
    cli(*RUN, "broken", "--resume", **longer)
    assert_same_run(tmp_path / "broken", tmp_path / "unbroken")


def test_an_error_on_one_rank_ends_both(cli, tmp_path):
    cli(*RUN, "out", **FIXED | {"time__end": 1e-6})
    # Only the second rank writes this file.
    script = """
        import os, sys
        import pytest
        from ks_firedrake.cli import main
        from ks_firedrake.output.folder import OutputFolder

        start, obstacle = OutputFolder.start, "out/solution/step_0000010_1.vtu"

        def start_and_block(*arguments):
            start(*arguments)
            os.makedirs(obstacle, exist_ok=True)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(OutputFolder, "start", start_and_block)
            sys.exit(main())
    """
    (tmp_path / "block.py").write_text(textwrap.dedent(script))
    done = on_two_ranks(tmp_path, "block.py", *command_words([*RUN, "out", "--resume"], FIXED), status=1)
    assert (
        "error: cannot write out/solution/step_0000010_1.vtu" in done.stderr
        and "Traceback" not in done.stderr
    )


@pytest.mark.parametrize("name", ["format-1/dg", "format-1/refined", "format-2/bdf", "format-2/refined"])
def test_stored_output_opens_and_resumes(name, cli, tmp_path, monkeypatch):
    """These folders are what users have stored: never write them again."""
    # The stored runs kept to their coarse threshold, so a fresh one must too, or it would be more accurate.
    monkeypatch.setattr("ks_firedrake.simulation.refinement._CHEAP", 0)
    folder = shutil.copytree(DATA / name, tmp_path / "old")
    stored = read_rows(folder)
    longer = {"time__end": 2 * stored[-1]["t"], "output__frames": 2}
    cli("plot", "old")
    cli("run", DATA / name / "case.toml", "-o", "new", "--no-plots", **longer)
    cli("run", "old/case.toml", "-o", "old", "--resume", **longer)
    rows, fresh = read_rows(folder), read_rows("new")
    assert all(row.items() >= old.items() for row, old in zip(rows, stored))
    if "refined" in name:  # under a tolerance, a later release may take other steps
        assert rows[-1]["u_max"] == pytest.approx(fresh[-1]["u_max"], rel=0.02)
        assert rows[-1]["u_mass"] == pytest.approx(stored[0]["u_mass"], rel=1e-13)
        assert rows[-1]["t"] == fresh[-1]["t"] and max(row["order"] for row in rows[1:]) > 1
    else:
        assert_same_run(folder, tmp_path / "new")
        assert [row["order"] for row in rows] == [row["order"] for row in fresh]


def test_nodes_at_a_periodic_seam_keep_their_values_on_other_ranks(cli, tmp_path):
    """The centroid of such a node is that of the one in the middle."""
    settings = FIXED | {"mesh__periodic": "['x', 'y']", "time__end": 2e-6, "output__frames": 0}
    cli(*RUN, "broken", **settings | {"time__end": 1e-6})
    shutil.copytree("broken", "older")
    spawn_cli(tmp_path, *RUN, "broken", "--resume", ranks=2, **settings)
    cli(*RUN, "unbroken", **settings)
    assert_same_numbers(read_rows("broken"), read_rows("unbroken"), 1e-9)

    # As an earlier release wrote it, with the round-off of another compiler.
    with np.load("older/checkpoint.npz") as archive:
        arrays = {name: archive[name] for name in archive if not name.endswith("positions")}
    np.savez("older/checkpoint.npz", **arrays | {"signal_nodes": arrays["signal_nodes"] + 1e-16})
    said = spawn_cli(tmp_path, *RUN, "older", "--resume", ranks=2, status=2, **settings).stderr
    assert "on the number of ranks that wrote it" in said
    cli(*RUN, "older", "--resume", **settings)
    assert_same_numbers(read_rows("older"), read_rows("unbroken"), 1e-9)


def test_a_run_resumes_below_the_round_off_of_t(cli):
    model = {"model": "{species.u.growth='u^2'}", "initial": "{u=1}", "mesh__cells": 2, "output__frames": 0}
    settings = model | {"time__end": 2, "time__tolerance": 1e-2}
    cli(*RUN, "broken", time__stop_at_density=1e20, **settings)
    cli(*RUN, "broken", "--resume", time__stop_at_density=1e24, **settings)
    cli(*RUN, "unbroken", time__stop_at_density=1e24, **settings)
    assert_same_numbers(read_rows("broken"), read_rows("unbroken"), 1e-9)

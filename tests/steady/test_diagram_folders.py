import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from support import DATA, command_words, python_command, read_rows, spawn_cli, started, wait_for

import ks_firedrake as ks
from ks_firedrake.output import diagram_folder

SMALL = {"mesh__cells": 64, "branches__range": "[6, 7.5]", "output__probes__wall": 0}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return ks.branches(
        ks.load_case("hysteresis", command_words([], SMALL)[1::2]), folder=folder, progress=False
    )


def assert_same(result, expected):
    assert result.complete and str(result) == str(expected)
    for name, column in expected.table.items():
        np.testing.assert_allclose(result.table[name], column, rtol=1e-6, err_msg=name)


def test_the_command_writes_its_files(cli, whole):
    printed = cli("branches", "hysteresis", **SMALL).out
    folder = Path("output/hysteresis-branches")
    assert str(whole) in printed and (folder / "branches.png").exists()
    points = json.loads((folder / "points.json").read_text())
    assert [(each["kind"], each["branch"], each["multiplicity"]) for each in points] == [
        ("branch", 0, 1),
        ("fold", 1, 1),
        ("fold", 2, 1),
    ]
    columns = (folder / "branches.csv").read_text().partition("\n")[0].split(",")
    assert (
        columns[:6] == ["branch", "value", "unstable", "u_min", "u_max", "u_mass"] and "u_at_wall" in columns
    )
    np.testing.assert_allclose(ks.load_branches(folder).table["u_mass"], 2, atol=1e-11)
    assert "Use --resume or --overwrite" in cli("branches", "hysteresis", status=2).err
    (folder / "branches.png").unlink()
    assert "branches.png" in cli("plot", folder).out
    cli("branches", folder / "case.toml", "-o", folder, "--overwrite", "--no-plots")
    assert_same(ks.load_branches(folder), whole)


def test_a_failure_at_the_start_leaves_the_folder_as_it_was(cli, whole):
    shutil.copytree(whole.folder, "out")
    error = cli(
        "branches", "hysteresis", "-o", "out", "--overwrite", status=1, model__signals__v__decay=0, **SMALL
    )
    assert "found no steady state" in error.err
    assert_same(ks.load_branches("out"), whole)


def test_a_kill_loses_nothing_that_two_ranks_cannot_make_again(whole, tmp_path):
    words = ["branches", "hysteresis", "-o", "out", "--no-plots"]
    with started(python_command("-m", "ks_firedrake", *command_words(words, SMALL)), tmp_path) as process:
        wait_for((tmp_path / "out/solution/step_0000045.vtu").exists, process, pause=0.005)
    part = ks.load_branches(tmp_path / "out")
    assert not part.complete
    assert (
        f"resuming after {len(part.table['value'])} rows"
        in spawn_cli(tmp_path, *words, "--resume", ranks=2, **SMALL).stdout
    )
    assert_same(ks.load_branches(tmp_path / "out"), whole)
    # Between rows that different numbers of ranks have written.
    value = whole.table["value"][len(part.table["value"]) - 1 :][:2].mean()
    branch = int(part.table["branch"][-1])
    first, second = (
        each.state(branch, value).arrays("u")[1] for each in (whole, ks.load_branches(tmp_path / "out"))
    )
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_a_signal_loses_no_row(cli, whole, monkeypatch):
    words, write = (
        ["branches", "hysteresis", "-o", "out", "--no-plots", "--resume"],
        diagram_folder.write_frame,
    )

    def write_and_signal(simulation, folder, row):
        if row == 45:
            os.kill(os.getpid(), signal.SIGTERM)
        return write(simulation, folder, row)

    monkeypatch.setattr(diagram_folder, "write_frame", write_and_signal)
    cli(*words, status=143, **SMALL)
    part = ks.load_branches("out")
    assert not part.complete and len(part.table["value"]) > 45
    assert f"resuming after {len(part.table['value'])} rows" in cli(*words, **SMALL).out
    assert_same(ks.load_branches("out"), whole)


def test_resuming_can_go_deeper_and_refuses_another_case(cli, whole):
    words = ["branches", "hysteresis", "-o", "out", "--no-plots", "--resume"]
    cli(*words, branches__depth=0, **SMALL)
    for change, cause in (
        ({"branches__range": "[6, 8]"}, "the range of chi"),
        ({"initial__u": 0.3}, "the conserved totals"),
        ({"mesh__cells": 32}, "another mesh"),
        ({"model__signals__v__decay": 2}, "another model"),
        ({"output__probes__other": 1}, "other integrals or probes"),
    ):
        assert cause in cli(*words, status=2, **SMALL | change).err
    cli(*words, **SMALL)
    assert_same(ks.load_branches("out"), whole)
    Path("out/branches.npz").write_bytes(b"rubbish")
    assert "damaged" in cli(*words, status=2, **SMALL).err


def test_a_stored_diagram_opens_and_goes_on(cli):
    shutil.copytree(DATA / "diagram-format-1", "out")
    stored = ks.load_branches("out")
    assert not stored.complete and stored.state(0, 6.2).sample("u", None, 1) == pytest.approx(0.2)
    cli("branches", "out/case.toml", "-o", "out", "--resume")
    cli("branches", "out/case.toml", "-o", "new", "--no-plots")
    assert [each.value for each in ks.load_branches("out").points] == pytest.approx(
        [each.value for each in ks.load_branches("new").points], rel=1e-6
    )


def start_from(diagram, value, more=""):
    place = f"{{run='{diagram.folder}', branch=1, value={value}{more}}}"
    return SMALL | {
        "initial__u": place,
        "initial__v": place,
        "model__parameters__chi": value,
        "time__end": 2000,
    }


def test_a_run_stays_on_a_stable_branch_and_leaves_an_unstable_one(cli, whole):
    printed = cli("run", "hysteresis", "-o", "stable", "--no-plots", **start_from(whole, 6.75)).out
    assert "branch 1 at chi = 6.75, crossing 2 of 2, stable" in printed and "not at rest" not in printed
    peaks = [row["u_max"] for row in read_rows("stable")]
    assert peaks[0] > 0.48 and np.ptp(peaks) < 2e-5
    settings = start_from(whole, 6.75, ", crossing=1") | {"model__parameters__chi": 6.74, "time__end": 1e4}
    printed = cli("run", "hysteresis", "-o", "unstable", "--no-plots", **settings).out
    assert (
        "crossing 1 of 2, unstable" in printed and "this case has chi = 6.74, so it is not at rest" in printed
    )
    first, *_, last = read_rows("unstable")
    assert first["u_max"] > 0.3 and last["u_max"] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize(
    ("place", "message"),
    [
        ("branch=7, value=7", "there is no branch 7"),
        ("branch=1, value=6", "does not reach chi = 6"),
        ("branch=1, value=7, crossing=2", "has 1 at this value"),
        ("branch=1", "value: is missing"),
        ("branch=1, value=7, t=0", "not both"),
        ("t=0", "holds a diagram"),
    ],
)
def test_a_place_that_the_diagram_lacks(place, message, cli, whole):
    assert (
        message in cli("check", "hysteresis", status=2, initial__u=f"{{run='{whole.folder}', {place}}}").err
    )


def test_the_figure_draws_stable_parts_solid_and_mirror_images_once(whole):
    axes = whole.figure().axes
    solid = [line for line in axes[0].lines if line.get_linestyle() == "-" and line.get_color() != "white"]
    spans = sorted((min(line.get_xdata()), max(line.get_xdata())) for line in solid)
    onset, fold = (each.value for each in whole.points[:2])
    np.testing.assert_allclose(spans, [(6, onset), (fold, 7.5)])
    assert [text.get_text() for text in axes[0].texts] == ["0", "1, 2"] and len(axes) == 4
    assert len(whole.figure("u_at_wall").axes[0].texts) == 3
    with pytest.raises(ks.InputError, match="unknown column"):
        whole.figure("height")

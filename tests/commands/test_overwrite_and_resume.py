"""One rule says what each command may do to each kind of folder. Every pair is tried."""

import contextlib
import shutil
from pathlib import Path

import pytest
from support import contents, read_rows, spawn_cli

import ks_firedrake as ks
from ks_firedrake.cli import main
from ks_firedrake.output.contents import Kind, kind_of

CASE = """
model = {parameters.k = 0.5, species.u.growth = "u*(k - u)"}
mesh = {lower = [0], upper = [1], cells = 8}
initial.u = "0.6 + cos(pi*x)/10"
scheme.name = "vertex"
time = {dt = 0.01, end = 0.02}
output.frames = 1
fit = {data = "data.csv", free = ["k"]}
branches = {parameter = "k", range = [0.5, 0.51], depth = 0}
sweep.initial.seed = [1, 2]
"""
COMMANDS = {
    "run": (Kind.RUN, "run --no-plots"),
    "steady": (Kind.STEADY, "steady --no-plots"),
    "diagram": (Kind.DIAGRAM, "branches --no-plots"),
    "sweep": (Kind.SWEEP, "sweep --no-plots -j1"),
    "fit": (Kind.FIT, "fit --no-plots"),
    "accuracy": (Kind.ACCURACY, "run --accuracy 0.1 --no-plots"),
    "converge": (Kind.CONVERGENCE, "converge --levels 3"),
    "check": (None, "check"),
}
WRITERS = [name for name in COMMANDS if name != "check"]
CONTINUES = {"run": ["run", "fit", "accuracy"], "diagram": ["diagram"], "sweep": ["sweep"]}
FAILING_AT_ONCE = {
    "data": {"initial__u": -1},
    "option": {"solver__density__ksp_type": "gmress"},
    "option, from a steady state": {"solver__density__ksp_type": "gmress", "initial__u": 0.5},
    "term": {"model__species__u__growth": "k*sqrt(-t)"},
}


def write_case(folder):
    (folder / "case.toml").write_text(CASE)
    (folder / "data.csv").write_text("t,x,u\n0.01,0.5,0.5994\n0.02,0.5,0.5988\n")


def interval_file(left, right):
    """A Gmsh file of four cells, with these boundary ids at its ends."""
    nodes = "".join(f"{k + 1} {k / 4} 0 0\n" for k in range(5))
    cells = "".join(f"{k + 3} 1 2 9 1 {k + 1} {k + 2}\n" for k in range(4))
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n{nodes}$EndNodes\n"
        f"$Elements\n6\n1 15 2 {left} 1 1\n2 15 2 {right} 2 5\n{cells}$EndElements\n"
    )


def words_of(name, case="case.toml"):
    return [*COMMANDS[name][1].split(), str(case), "-o", "out"]


def names_in(folder):
    return {str(path.relative_to(folder)) for path in contents(folder)}


@pytest.fixture(scope="module")
def finished(tmp_path_factory, worker_pool):
    """The folder that each command writes."""
    root = tmp_path_factory.mktemp("finished")
    write_case(root)
    with contextlib.chdir(root), worker_pool.in_use():
        for name in COMMANDS:
            assert main(words_of(name)) == 0
            Path("out").rename(name)
    return root


@pytest.fixture
def out(finished, cli, shared_workers, request):
    """A copy of a finished folder, with a file of the user's in it."""
    write_case(Path())
    shutil.copytree(finished / request.param, "out")
    Path("out/mine.txt").write_text("mine")
    return request.param


every_kind = pytest.mark.parametrize("out", COMMANDS, indirect=True)


@pytest.mark.quick
@every_kind
def test_without_a_flag_nothing_is_touched(out, cli):
    before = contents("out")
    assert kind_of(Path("out")) is COMMANDS[out][0]
    for name in WRITERS:
        assert "is not empty" in cli(*words_of(name), status=2).err
    cli(*words_of("check"))
    assert contents("out").items() - before.items() <= {(path := Path("out/initial.png"), path.read_bytes())}
    assert contents("out").keys() >= before.keys()


@every_kind
@pytest.mark.parametrize("name", CONTINUES)
def test_resume_continues_its_own_kind_and_refuses_any_other(name, out, cli):
    before = contents("out")
    if out in CONTINUES[name] or out == "check":
        cli(*words_of(name, "case.toml" if out == "check" else "out/case.toml"), "--resume")
        assert contents("out").keys() >= before.keys()
        assert kind_of(Path("out")) is COMMANDS[name if out == "check" else out][0]
    else:
        said = cli(*words_of(name), "--resume", status=2).err
        assert f"holds {COMMANDS[out][0].value}" in said and "--overwrite" in said
        assert contents("out") == before


@every_kind
def test_overwrite_replaces_all_results_and_nothing_else(out, cli, finished):
    Path("out").rename("earlier")
    for name in WRITERS:
        shutil.copytree("earlier", "out")
        cli(*words_of(name), "--overwrite")
        assert names_in("out") == names_in(finished / name) | {"mine.txt"} | names_in("earlier") & {
            "initial.png"
        }
        shutil.rmtree("out")


@pytest.mark.parametrize("out", ["run", "sweep"], indirect=True)
@pytest.mark.parametrize("name", WRITERS)
def test_results_go_only_once_the_new_input_works(name, out, cli):
    before = contents("out")
    for fault, settings in FAILING_AT_ONCE.items():
        cli(*words_of(name), "--overwrite", status=(1, 2), **settings)
        assert contents("out") == before, fault


@pytest.mark.parametrize("out", ["diagram"], indirect=True)
def test_two_ranks_replace_results_only_after_their_first_step(out):
    before, words = contents("out"), [*words_of("run"), "--overwrite"]
    spawn_cli(".", *words, ranks=2, status=1, **FAILING_AT_ONCE["term"])
    assert contents("out") == before
    spawn_cli(".", *words, ranks=2)
    run = ks.load_run("out")
    assert run.times.tolist() == [0, 0.02] and run.sample("u", 0, [0, 1]) == pytest.approx([0.7, 0.5])


@pytest.mark.parametrize("out", ["run"], indirect=True)
def test_a_resumed_run_that_cannot_step_keeps_its_verdicts_and_its_case(out, cli):
    before = contents("out")
    assert (
        "PETSc refuses" in cli(*words_of("run"), "--resume", "-ksp_type", "gmress", status=2, time__end=1).err
    )
    assert contents("out") == before


@pytest.mark.parametrize("out", ["sweep"], indirect=True)
def test_a_script_keeps_the_earlier_results_until_its_first_step(out):
    before, folder = contents("out"), ks.OutputFolder("out", overwrite=True)
    with pytest.raises(ks.SolverError):
        ks.load_case("case.toml", ["model.species.u.growth=k*sqrt(-t)"]).simulation().run(1, folder)
    assert contents("out") == before
    # A run that ends before any step has not failed.
    ks.load_case("case.toml").simulation().run(1, folder, stop_at_density=0.1)
    assert kind_of(Path("out")) is Kind.RUN and len(read_rows("out")) == 1


@pytest.mark.parametrize("out", ["sweep"], indirect=True)
def test_a_sweep_neither_takes_nor_harms_the_users_own_runs(out, cli):
    shutil.copytree("out/run-1", "out/run-1-kept")
    kept = contents("out/run-1-kept")
    for name in ("sweep.json", "sweep.csv"):
        Path("out", name).unlink()
    assert "no sweep to resume" in cli(*words_of("sweep"), "--resume", status=2).err
    for value in (3, 4):
        cli(*words_of("sweep"), "--overwrite", initial__u=value)
        assert read_rows("out/run-1")[0]["u_max"] == value and contents("out/run-1-kept") == kept
    said = cli(*words_of("sweep"), "--overwrite", status=2, initial__u__run="out/run-0").err
    assert "which its runs read" in said


@pytest.mark.parametrize("out", ["run"], indirect=True)
def test_a_data_file_with_the_name_of_a_result_is_not_replaced(out, cli):
    shutil.copy("data.csv", "out/sweep.csv")
    assert "would replace" in cli(*words_of("fit"), "--overwrite", status=2, fit__data="out/sweep.csv").err


@pytest.fixture
def with_files(cli, shared_workers):
    """The case reads its mesh and its initial data from files."""
    write_case(Path())
    Path("start.csv").write_text("x,u\n0,0.5\n1,0.7\n")
    Path("line.msh").write_text(interval_file(left=1, right=2))
    return {"initial__u": "start.csv", "mesh": "{file = 'line.msh'}"}


@pytest.mark.parametrize("name", CONTINUES)
def test_resume_notices_changed_files(name, with_files, cli):
    words = [*words_of(name), "--resume"]
    cli(*words, **with_files)
    before = contents("out")
    # The geometry is the same, so only the file's content shows the change.
    Path("line.msh").write_text(interval_file(left=2, right=1))
    assert "line.msh has changed" in cli(*words, status=2, **with_files).err
    assert contents("out") == before

    Path("line.msh").write_text(interval_file(left=1, right=2))
    Path("start.csv").write_text("x,u\n0,0.7\n1,0.5\n")
    for _ in range(2):
        said = cli(*words, status=0 if name == "run" else 2, **with_files)
        assert "start.csv has changed" in said.out + said.err

    Path("start.csv").write_text("x,u\n0,0.5\n1,0.7\n")
    assert "changed" not in cli(*words, **with_files).out


def test_a_sweep_notices_changes_in_swept_files_and_in_code(with_files, cli):
    code = "import ks_firedrake as ks\ndef make(k={}):\n    return ks.Model({{'u': ks.Species(growth=k)}})\n"
    Path("model.py").write_text(code.format(1))
    Path("other.csv").write_text("broken")
    settings = {"model": "{name = 'model.py:make'}", "sweep": "{'initial.u' = ['start.csv', 'other.csv']}"}
    words = [*words_of("sweep"), "--resume"]
    assert "1 of 2 runs done" in cli(*words, **settings).out
    Path("other.csv").write_text("x,u\n0,2\n1,2\n")  # no run has been made from it
    assert "2 of 2 runs done" in cli(*words, **settings).out
    Path("model.py").write_text(code.format(1) + "# mended\n")
    for _ in range(2):
        assert cli(*words, **settings).out.count("model.py has changed since 2 of the 2 runs") == 1
    Path("other.csv").write_text("x,u\n0,1\n1,1\n")
    assert "other.csv has changed" in cli(*words, status=2, **settings).err
    for path in list(Path("out").rglob("input-checksums.json")):  # as an earlier release left it
        path.unlink()
    assert "not known whether" in cli(*words, **settings).out


def test_a_file_that_changes_during_a_sweep_fails_the_later_runs(with_files, cli):
    Path("model.py").write_text(
        "import os, ks_firedrake as ks\n"
        "def make(k=1):\n"
        "    if os.path.exists('out/run-0/status.json'):\n"
        "        open('start.csv', 'a').write('0.5,9\\n')\n"
        "    return ks.Model({'u': ks.Species()})\n"
    )
    cli(*words_of("sweep"), model="{name = 'model.py:make'}", **with_files)
    first, second = ks.load_sweep("out").table["status"]
    assert first == "done" and second.endswith("start.csv has changed since the sweep began.")

"""The environment script, the build's stages and the wheel."""

import os
import platform
import re
import shutil
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ENVIRONMENT, ROOT, python_command, read_rows, spawn

import ks_firedrake as ks
from ks_firedrake.runtime.process import avoid_tcp_on_one_machine, processor_name

WITHOUT_CHECKOUT = {name: value for name, value in ENVIRONMENT.items() if name != "PYTHONPATH"}


@pytest.fixture
def checkout(tmp_path):
    copy = tmp_path / "another checkout"
    for name in ("ks_firedrake", "scripts"):
        shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_env_runs_the_code_of_its_own_checkout(checkout, tmp_path):
    (checkout / "ks_firedrake/cases/builtin/only-here.toml").write_text("# A case.\n")
    assert "only-here" in spawn([checkout / "scripts/env", "ks-firedrake", "cases"], ROOT).stdout
    assert "only-here" not in spawn([ROOT / "scripts/env", "ks-firedrake", "cases"], checkout).stdout
    spawn([checkout / "scripts/env", "sh", "-c", "exit 7"], tmp_path, status=7)


VERSION = re.search("(?m)^firedrake==(.*)", (ROOT / "scripts/setup/pins.txt").read_text())[1]
SHELL_TOOLS = "bash sh dirname readlink realpath sed grep mkdir rm touch flock tail uname sleep env"
# Stand-ins for the programs that a build calls. They write down how they were called.
PROGRAMS = {
    "micromamba": """echo "micromamba $* HOME=$HOME ${CONDA_CHANNELS:-}" >> $CALLS
        [ -z "$NO_PACKAGES" ] || { echo nothing provides petsc; exit 1; }
        case "$*" in *--dry-run*) ;; *) mkdir -p $4/conda-meta;; esac""",
    "pip": """echo "pip $*" >> $CALLS; sleep 0.1
        case "$*" in *"${FAILING:-none of them}"*) echo no room; exit 1;; esac""",
    "python3": """case "$*" in *find_spec*) exit 1;; esac""",
    "sudo": "exit 1",
    "dpkg": "echo the source build began; exit 1",
}


@pytest.fixture
def new_machine(tmp_path):
    """Runs scripts/env where there is no Firedrake, and only these stand-ins beside the shell's own tools."""
    tools = tmp_path / "bin"
    tools.mkdir()
    for name in SHELL_TOOLS.split():
        (tools / name).symlink_to(shutil.which(name))
    for name, script in PROGRAMS.items():
        (tools / name).write_text(f"#!/bin/sh\n{script}\n")
        (tools / name).chmod(0o755)
    environment = {
        "PATH": tools,
        "HOME": tmp_path / "home",
        "CALLS": tmp_path / "calls",
        "CONDA_CHANNELS": "theirs",
    }

    def run(status=0, **variables):
        command = [ROOT / "scripts/env", "sh", "-c", "echo $OMPI_CC $SLEPC_DIR"]
        return spawn(command, tmp_path, status, env=environment | variables)

    return run


def test_conda_forge_is_used_alone_and_within_the_cache(new_machine, tmp_path):
    done, folder = new_machine(), tmp_path / f"home/.cache/ks-firedrake/conda-forge-{VERSION}"
    assert f"Using Firedrake from conda-forge, in {folder}" in done.stderr
    assert done.stdout == f"gcc {folder}/env\n"
    create = (tmp_path / "calls").read_text().splitlines()[1]
    assert "--override-channels --channel conda-forge" in create and "slepc=" in create
    assert create.endswith(f"HOME={folder}/scratch ")
    (tmp_path / "bin/micromamba").unlink()
    assert "Setting up" not in new_machine().stderr


def test_a_build_goes_on_from_the_stage_that_failed(new_machine, tmp_path):
    said = new_machine(status=1, FAILING="petsc4py").stderr
    assert "no room" in said and 'The stage "petsc4py and h5py" failed' in said
    packages = tmp_path / f"home/.cache/ks-firedrake/conda-forge-{VERSION}/env/lib/python3.12/site-packages"
    for name in ("half.dist-info/METADATA", "whole.dist-info/INSTALLER"):
        (packages / name).parent.mkdir(parents=True)
        (packages / name).touch()
    assert new_machine().stderr.count("already done") == 2
    assert [path.name for path in packages.iterdir()] == ["whole.dist-info"]


def test_two_commands_at_once_build_once(new_machine, tmp_path):
    with ThreadPoolExecutor() as pool:
        said = [future.result().stderr for future in [pool.submit(new_machine) for _ in range(2)]]
    assert sum("Setting up" in each for each in said) == 1
    assert (tmp_path / "calls").read_text().count("--no-deps petsc4py") == 1


@pytest.mark.parametrize("named", [False, True])
def test_the_build_of_an_earlier_release_is_neither_used_nor_touched(named, new_machine, tmp_path):
    old = tmp_path / ("mine" if named else f"home/.cache/ks-firedrake/firedrake-{VERSION}")
    (old / "stages").mkdir(parents=True)
    (old / "stages/complete").touch()
    assert "Setting up" in new_machine(**{"KS_FIREDRAKE_ENV": old} if named else {}).stderr
    assert [path.name for path in old.iterdir() if "conda" not in path.name] == ["stages"]
    assert [path.name for path in (old / "stages").iterdir()] == ["complete"]


@pytest.mark.parametrize("has_manager", [False, True])
def test_without_packages_the_source_build_takes_over_or_a_message_does(has_manager, new_machine, tmp_path):
    if not has_manager:
        (tmp_path / "bin/micromamba").unlink()
    said = new_machine(status=1, NO_PACKAGES="yes").stderr
    assert ("conda-forge has no packages" in said) == has_manager
    system = platform.freedesktop_os_release() if sys.platform == "linux" else {}
    if (system.get("ID"), system.get("VERSION_ID"), os.geteuid()) == ("debian", "12", 0):
        assert "the source build began" in said
    else:
        assert (
            said.splitlines()[-2].startswith("Get micromamba") and len(said.splitlines()) == 2 + has_manager
        )


def test_another_system_is_told_that_the_build_is_for_linux(new_machine, tmp_path):
    (tmp_path / "bin/uname").unlink()
    (tmp_path / "bin/uname").write_text("#!/bin/sh\necho Darwin\n")
    (tmp_path / "bin/uname").chmod(0o755)
    assert "only on Linux" in new_machine(status=1).stderr and not (tmp_path / "calls").exists()


@pytest.mark.parametrize(("machine", "has_wheel"), [("x86_64", True), ("aarch64", False)])
def test_gmsh_is_installed_only_where_it_has_a_wheel(machine, has_wheel, tmp_path):
    script = f"""
import platform, runpy, subprocess, sys
from importlib import metadata

def version(name):
    raise metadata.PackageNotFoundError(name)

platform.machine, sys.platform, metadata.version = lambda: "{machine}", "linux", version
subprocess.call = lambda command, **_: print(*command)
runpy.run_path("scripts/setup/install_requirements.py", run_name="__main__")
"""
    asked = spawn(python_command("-c", script), ROOT).stdout.split()
    assert "pytest" in asked and "scipy>=1.12" in asked and ("gmsh" in asked) == has_wheel


def test_each_kind_of_processor_has_its_own_kernels(tmp_path):
    from ks_firedrake.runtime.internals import compile_c

    names = []
    for speed, flags in ((2100, "sse2 avx2"), (3400, "sse2 avx2"), (2100, "sse2 avx2 avx512f")):
        (tmp_path / "cpuinfo").write_text(f"processor\t: 0\ncpu MHz\t\t: {speed}\nflags\t\t: {flags}\n")
        names.append(processor_name(tmp_path / "cpuinfo"))
    assert names[0] == names[1] != names[2]
    library = compile_c("int one(void) { return 1; }", (), ks.box_mesh(0, 1, 1).comm)
    assert library.one() == 1 and f"/{processor_name()}/" in library._name


def test_the_manuals_cluster_recipe_starts_one_rank_more_than_there_are_cores(tmp_path):
    (options,) = re.findall(r"mpiexec -n 65 (.*)ks-firedrake", (ROOT / "docs/sweeps.md").read_text("utf-8"))
    # The other tests allow this through the environment, which a user does not.
    plain = {name: value for name, value in ENVIRONMENT.items() if "_MCA_" not in name}
    ranks = os.cpu_count() + 1
    done = spawn(["mpiexec", "-n", str(ranks), *options.split(), "echo", "here"], tmp_path, env=plain)
    assert done.stdout.count("here") == ranks


@pytest.mark.parametrize(
    ("here", "chosen", "used"), [("4", None, "^tcp"), ("2", None, None), ("4", "tcp", "tcp")]
)
def test_tcp_is_turned_off_only_on_one_machine(here, chosen, used, monkeypatch):
    variables = {"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_LOCAL_SIZE": here}
    monkeypatch.setattr(os, "environ", variables | ({"OMPI_MCA_btl": chosen} if chosen else {}))
    avoid_tcp_on_one_machine()
    assert dict(os.environ).get("OMPI_MCA_btl") == used


def test_a_wheel_works_outside_the_checkout(checkout, tmp_path):
    spawn(python_command("-m", "build", "--wheel", "--no-isolation"), checkout, env=WITHOUT_CHECKOUT)
    (wheel,) = (checkout / "dist").glob("*.whl")
    assert "ks_firedrake/py.typed" in zipfile.ZipFile(wheel).namelist()
    install = python_command("-m", "pip", "install", "--no-deps", "--no-index", "--target", "site", wheel)
    spawn(install, tmp_path, env=WITHOUT_CHECKOUT)
    run = [tmp_path / "site/bin/ks-firedrake", "run", "one-bulge", "--set", "mesh.cells=50"]
    spawn(run, tmp_path, env=WITHOUT_CHECKOUT | {"PYTHONPATH": str(tmp_path / "site")})
    assert read_rows(tmp_path / "output/one-bulge")[-1]["u_max"] == pytest.approx(34836.42722, rel=1e-7)

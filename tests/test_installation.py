"""The environment script, the build's stages and the wheel."""

import os
import platform
import shutil
import sys
import zipfile

import pytest
from support import ENVIRONMENT, ROOT, python_command, read_rows, spawn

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


def test_the_build_skips_finished_stages_and_reports_a_failed_one(tmp_path):
    venv = tmp_path / "venv"
    (venv / "stages").mkdir(parents=True)
    for stage in ("system_packages", "build_tools", "petsc", "bindings"):
        (venv / "stages" / stage).touch()
    (venv / "bin").mkdir()
    (venv / "bin/pip").write_text("#!/bin/sh\necho no room; exit 1")
    (venv / "bin/pip").chmod(0o755)

    said = spawn([ROOT / "scripts/build-firedrake", venv], tmp_path, status=1).stderr
    assert "firedrakeproject.org/install" in said and not (venv / "stages/complete").exists()
    system = platform.freedesktop_os_release() if sys.platform == "linux" else {}
    if (system.get("ID"), system.get("VERSION_ID")) == ("debian", "12") and (
        os.geteuid() == 0 or shutil.which("sudo")
    ):
        assert said.count("already done") == 4 and "[5/5] Firedrake: about" in said and "no room" in said


def test_a_wheel_works_outside_the_checkout(checkout, tmp_path):
    spawn(python_command("-m", "build", "--wheel", "--no-isolation"), checkout, env=WITHOUT_CHECKOUT)
    (wheel,) = (checkout / "dist").glob("*.whl")
    assert "ks_firedrake/py.typed" in zipfile.ZipFile(wheel).namelist()
    install = python_command("-m", "pip", "install", "--no-deps", "--no-index", "--target", "site", wheel)
    spawn(install, tmp_path, env=WITHOUT_CHECKOUT)
    run = [tmp_path / "site/bin/ks-firedrake", "run", "one-bulge", "--set", "mesh.cells=50"]
    spawn(run, tmp_path, env=WITHOUT_CHECKOUT | {"PYTHONPATH": str(tmp_path / "site")})
    assert read_rows(tmp_path / "output/one-bulge")[-1]["u_max"] == pytest.approx(34836.42722, rel=1e-7)

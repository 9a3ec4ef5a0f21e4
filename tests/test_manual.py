"""The manual builds, and its examples run.

A page's `python` blocks run in one namespace, a `toml` block that starts with `# NAME.toml` is saved
under that name, and the `ks-firedrake` lines of `sh` blocks run. `console` blocks are for reading.
"""

import ast
import re
import shlex
from pathlib import Path

import pytest
from support import ROOT, python_command, spawn

import ks_firedrake as ks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"(?ms)^```(python|toml|sh)\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, cli):
    namespace, ran = {}, 0
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            ran += 1
        elif name := re.match(r"# (\S+\.toml)", code):
            Path(name[1]).write_text(code, encoding="utf-8")
            ran += bool(cli("check", name[1]).out)
        for words, target in re.findall(r"(?m)^(?:scripts/env )?ks-firedrake ([^>#\n]*)(?:> (\S+))?", code):
            printed = cli(*shlex.split(words)).out
            ran += 1
            if target:
                Path(target).write_text(printed, encoding="utf-8")
    assert ran >= len(examples(page))


def test_sphinx_builds_without_warnings(tmp_path):
    spawn(python_command("-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path), tmp_path)
    assert (tmp_path / "index.html").exists()


def test_the_readme_links_every_page():
    links = set(re.findall(r"\]\((docs/[^)#]+)", PAGES[0].read_text(encoding="utf-8")))
    assert all((ROOT / link).exists() for link in links)
    assert {f"docs/{page.name}" for page in PAGES[1:]} - links == {"docs/index.md"}


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in ks.__all__ if not (getattr(ks, name) and re.search(rf"`{name}\b", page))] == []


def test_imports_run_one_way():
    layers = [
        "errors",
        "parallel",
        "locating",
        "options",
        "internals",
        "pointwise",
        "model",
        "meshes",
        "schemes",
        "data",
        "solvers",
        "integrators",
        "simulation",
        "analysis",
        "output",
        "cases",
        "commands",
    ]
    for rank, layer in enumerate(layers):
        for path in (ROOT / "ks_firedrake" / layer).rglob("*.py"):
            depth = len(path.relative_to(ROOT / "ks_firedrake").parts)
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    assert layers.index(node.module.partition(".")[0]) <= rank, path

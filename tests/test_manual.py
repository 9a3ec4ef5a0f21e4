"""The manual builds, and its examples run.

A page's `python` blocks run in one namespace, a `toml` block that starts with `# NAME.toml` is saved
under that name, one with `# add to NAME.toml` is appended, and the `ks-firedrake` lines of `sh` blocks run.
A `text` block right after a block that runs holds lines that it must print, with … for any part left out.
`console` blocks are for reading.
"""

import ast
import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest
from support import ROOT, python_command, spawn

import ks_firedrake as ks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
API = (ROOT / "docs/api.md").read_text(encoding="utf-8")


def examples(page):
    block = r"\n((?:(?!```).*\n)*)```\n"
    return re.findall(
        f"(?m)^```(python|toml|sh){block}(?:\n```text{block})?", page.read_text(encoding="utf-8")
    )


def assert_prints(printed, shown):
    """Those lines, in order. A number may differ by 1e-3, as it may on another machine."""
    lines = (" ".join(line.split()) for line in printed.splitlines())
    number = r"(-?\d+\.?\d*(?:e[-+]?\d+)?)"
    for expected in (" ".join(line.split()) for line in shown.splitlines() if line.strip("… ")):
        parts = re.split(number, expected)
        pattern = number.join(re.escape(part).replace("…", ".*?") for part in parts[::2])
        values = pytest.approx(list(map(float, parts[1::2])), rel=1e-3)
        matches = (re.fullmatch(pattern, line) for line in lines)
        assert any(found and list(map(float, found.groups())) == values for found in matches), (
            expected,
            printed,
        )


def test_printed_lines_are_held_to_their_words_numbers_and_order():
    assert_prints("a: 1.0001\nb 7 s\nc", "a: 1\nb … s")
    for shown in ("a: 1.1", "a = 1", "c\na: 1"):
        with pytest.raises(AssertionError):
            assert_prints("a: 1.0001\nb 7 s\nc", shown)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, cli, capsys):
    namespace, ran = {}, 0
    for language, code, shown in examples(page):
        printed = ""
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            printed, ran = capsys.readouterr().out, ran + 1
        elif name := re.match(r"# (add to )?(\S+\.toml)", code):
            with open(name[2], "a" if name[1] else "w", encoding="utf-8") as file:
                file.write(code)
            ran += bool(cli("check", name[2], "--no-plots").out)
        for words, target in re.findall(r"(?m)^(?:scripts/env )?ks-firedrake ([^>#\n]*)(?:> (\S+))?", code):
            printed = cli(*shlex.split(words)).out
            ran += 1
            if target:
                Path(target).write_text(printed, encoding="utf-8")
        assert_prints(printed, shown)
    assert ran >= len(examples(page))


def test_troubleshooting_quotes_true_messages():
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "ks_firedrake").rglob("*.py")]
    texts = [node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)]
    source, page = "\n".join(map(str, texts)), (ROOT / "docs/troubleshooting.md").read_text(encoding="utf-8")
    cells = re.findall(r"(?m)^\| (`.*?) \|", page.partition("## Errors")[2])
    quoted = re.findall("`(.*?)`", " ".join(cells))
    assert len(quoted) > 20 and [each for each in quoted if each not in source] == []


def test_sphinx_builds_without_warnings(tmp_path):
    spawn(python_command("-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path), tmp_path)
    assert (tmp_path / "index.html").exists()


def test_the_readme_links_every_page():
    links = set(re.findall(r"\]\((docs/[^)#]+)", PAGES[0].read_text(encoding="utf-8")))
    assert all((ROOT / link).exists() for link in links)
    assert {f"docs/{page.name}" for page in PAGES[1:]} - links == {"docs/index.md"}


def documented():
    """The public objects, and the methods that the API page lists."""
    found = {}
    for name, members in re.findall(
        r"auto(?:class|function|exception):: (\w+)(?:\(\))?\n(?: +:members:([\w,\s]+))?", API
    ):
        found[name] = getattr(ks, name)
        methods = {
            f"{name}.{member}": getattr(found[name], member, None) for member in re.findall(r"\w+", members)
        }
        found |= {key: method for key, method in methods.items() if inspect.isfunction(method)}
    return found


def test_every_public_name_documents_its_arguments():
    objects = documented()
    assert set(ks.__all__) - set(objects) == {"models", "presets"}
    for name, each in objects.items():
        is_inherited = inspect.isclass(each) and "__init__" not in vars(each)
        is_result = f":: {name}()" in API  # users get one back, and never make it
        arguments = [] if is_inherited or is_result else inspect.signature(each).parameters
        assert each.__doc__, name
        assert [a for a in arguments if a != "self" and f":param {a}:" not in each.__doc__] == [], name


def test_the_examples_in_docstrings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, each in documented().items():
        runner.run(parser.get_doctest(each.__doc__, {"ks": ks}, name, None, None))
    assert runner.tries > 10 and runner.failures == 0


def test_objects_show_what_they_are():
    shown = [ks.VolumeFillingMobility(2), ks.Entropy(0.5), ks.Upwind(), ks.BDF(3)]
    assert list(map(repr, shown)) == [
        "VolumeFillingMobility(u_max=2.0)",
        "Entropy(diffusion=0.5)",
        "Upwind(truncated=False)",
        "BDF(order=3)",
    ]
    assert repr(ks.load_case("one-bulge", ["mesh.cells=2"]).simulation()).endswith(
        "8 nodes, at step 0, t = 0>"
    )

"""A case file as nested tables, with the changes from --set."""

import json
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..data.text import decode, read_bytes
from ..errors import InputError
from ..storage import files

LARGEST_FILE = 1_000_000
_WORD_PROCESSOR = str.maketrans({"−": "-", "–": "-", "“": '"', "”": '"', "‘": "'", "’": "'", "\xa0": " "})
# A longer line is data that has strayed into a case file.
_LONGEST_LINE = 20_000
_DEEPEST = 50


def fold(key: str) -> str:
    """The form in which keys and names are compared."""
    return (
        key.strip()
        .lower()
        .replace("-", "_")
        .replace(" ", "_")
        .replace("center", "centre")
        .replace("centreed", "centred")
    )


def name_of_case(path: Path) -> str:
    """Earlier releases stored none, and then the folder's serves."""
    if path.name != files.CASE or not files.is_stored_case(path):
        return path.stem
    stored = re.search(rf'(?m)^{files.CASE_NAME}(".+")$', path.read_text(encoding="utf-8", errors="replace"))
    with suppress(ValueError):
        if stored and re.fullmatch(r"[^./][^/]*", name := json.loads(stored[1])):
            return name
    return path.resolve().parent.name


def read_document(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, LARGEST_FILE))
    if max(map(len, text.split("\n"))) > _LONGEST_LINE:
        raise InputError("has a line of more than 20000 characters.")
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(text.translate(_WORD_PROCESSOR))
    except RecursionError:
        raise InputError("is nested too deeply.") from None
    except ValueError as error:
        raise InputError(_explained(str(error), text.split("\n"))) from None


def check_depth(document: dict[str, Any]) -> None:
    level: list[Any] = [document]
    for _ in range(_DEEPEST):
        parts = [
            each.values() if isinstance(each, dict) else each
            for each in level
            if isinstance(each, dict | list)
        ]
        level = [inner for part in parts for inner in part]
    if level:
        raise InputError("is nested too deeply.")


def _explained(message: str, lines: list[str]) -> str:
    place = re.search(r"line (\d+)", message)
    if not place:
        return f"is not valid TOML: {message}."
    number = int(place[1])
    line = lines[number - 1].partition("#")[0].strip()
    key, equals, value = line.partition("=")
    tables = re.findall(r"(?m)^\s*\[([\w.-]+)\]", "\n".join(lines[: number - 1]))
    subject = ".".join([*tables[-1:], key.strip()]) + ": " if equals else ""
    hint = ""
    if re.search(r"\d,\d", value):
        hint = " A decimal comma? Write 0.5, not 0,5."
    elif re.match(r"\s*[-+]?(\.\d|\d+\.(?!\d))", value):
        hint = " A number needs a digit on both sides of its point."
    elif "\\" in value:
        hint = " Write paths with / or in single quotes."
    elif equals and not re.match(r"""\s*["'\[{]""", value) and "overwrite" not in message:
        hint = " Formulas and names need quotes."
    return f"{subject}`{line[:80]}` is not valid TOML: {message}.{hint}"


def apply_setting(document: dict[str, Any], setting: str) -> None:
    """Apply KEY=VALUE. The value is TOML, or else plain text; an empty one removes the key."""
    dotted, equals, text = setting.partition("=")
    if not equals or not all(part.strip() for part in dotted.split(".")):
        raise InputError(f"--set {setting}: expected KEY=VALUE, as in mesh.cells=200.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()
    if names_a_file(dotted) and isinstance(value, str) and value:
        value = str(Path(value).absolute())  # as typed in the shell, not relative to the case file
    if set_key(document, dotted, value if text.strip() else None) is None and not text.strip():
        raise InputError(f"--set {setting}: the case has no such key to remove.")


def names_a_file(dotted: str) -> bool:
    return fold(dotted).rpartition(".")[2] in ("file", "run") or fold(dotted) == "fit.data"


def set_key(document: dict[str, Any], dotted: str, value: Any) -> Any:
    """None removes the key. Returns the value that it had."""
    table, parts = document, [part.strip().strip("\"'") for part in dotted.split(".")]
    while True:
        key, parts = _first_key(table, parts)
        if not parts:
            break
        if not isinstance(table.get(key), dict):
            table[key] = {}
        table = table[key]
    before = table.get(key)
    table[key] = value
    if value is None:
        del table[key]
    return before


def _first_key(table: dict[str, Any], parts: list[str]) -> tuple[str, list[str]]:
    """As the table spells it, and the parts after it. A key of [sweep] may have dots itself."""
    most_parts = 1 + max((key.count(".") for key in table), default=0)
    for count in range(most_parts, 0, -1):
        key = ".".join(parts[:count])
        alike = [other for other in table if fold(other) == fold(key)]
        if key in table or len(alike) == 1:
            return key if key in table else alike[0], parts[count:]
    return parts[0], parts[1:]

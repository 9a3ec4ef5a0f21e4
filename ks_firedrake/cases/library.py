"""The built-in cases. Each is a case file whose first line describes it."""

from pathlib import Path

from ..errors import unknown

_FOLDER = Path(__file__).parent / "builtin"


def builtin_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}


def builtin_case(name: str) -> Path:
    cases = builtin_cases()
    plain = name.lower().replace("_", "-")
    if plain not in cases:
        raise unknown("case", name, cases)
    return cases[plain]


def find_case(name: str) -> Path:
    """A file of that name, else the built-in case."""
    path = Path(name)
    return path if path.is_file() or path.suffix or len(path.parts) > 1 else builtin_case(name)

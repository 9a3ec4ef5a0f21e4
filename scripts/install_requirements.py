"""Install the requirements in setup.cfg that this Python lacks. Arguments go to pip."""

import configparser
import re
import subprocess
import sys
from importlib import metadata, util
from pathlib import Path


def release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)]


def is_met(requirement: str) -> bool:
    name, _, oldest = requirement.partition(">=")
    try:
        return release(metadata.version(name)) >= release(oldest)
    except metadata.PackageNotFoundError:
        return name == "gmsh" and util.find_spec(name) is not None  # a system's gmsh has no metadata


def main() -> None:
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[1] / "setup.cfg")
    wanted = setup["options"]["install_requires"].split() + setup["options.extras_require"]["dev"].split()
    missing = [requirement for requirement in wanted if not is_met(requirement)]
    if missing:
        print(f"Installing {', '.join(missing)} into {sys.prefix}: about 1 min", file=sys.stderr)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", *sys.argv[1:], *missing]
        sys.exit(subprocess.call(pip, stdout=sys.stderr))


if __name__ == "__main__":
    main()

"""Install the requirements in setup.cfg that this Python lacks. Arguments go to pip."""

import configparser
import fcntl
import os
import re
import subprocess
import sys
from contextlib import suppress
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
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    wanted = setup["options"]["install_requires"].split() + setup["options.extras_require"]["dev"].split()
    # Another command may be installing, and a package that it has begun would look present.
    with suppress(OSError):  # some network file systems cannot lock a folder
        fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_EX)
    missing = [requirement for requirement in wanted if not is_met(requirement)]
    if missing:
        print(f"Installing {', '.join(missing)} into {sys.prefix}: about 1 min", file=sys.stderr)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", *sys.argv[1:], *missing]
        sys.exit(subprocess.call(pip, stdout=sys.stderr))


if __name__ == "__main__":
    main()

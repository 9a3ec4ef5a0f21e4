"""Install the requirements in setup.cfg that this Python lacks. Arguments go to pip."""

import configparser
import fcntl
import os
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement  # Firedrake depends on it


def is_met(requirement: Requirement) -> bool:
    if requirement.marker and not requirement.marker.evaluate():  # it is not meant for this machine
        return True
    try:
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except metadata.PackageNotFoundError:
        return False


def main() -> None:
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    lines = (setup["options"]["install_requires"] + setup["options.extras_require"]["dev"]).splitlines()
    wanted = [Requirement(line) for line in lines if line]
    # Another command may be installing, and a package that it has begun would look present.
    with suppress(OSError):  # some network file systems cannot lock a folder
        fcntl.flock(os.open(sys.prefix, os.O_RDONLY), fcntl.LOCK_EX)
    missing = [
        f"{requirement.name}{requirement.specifier}" for requirement in wanted if not is_met(requirement)
    ]
    if missing:
        print(f"Installing {', '.join(missing)} into {sys.prefix}: about 1 min", file=sys.stderr)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", *sys.argv[1:], *missing]
        sys.exit(subprocess.call(pip, stdout=sys.stderr))


if __name__ == "__main__":
    main()

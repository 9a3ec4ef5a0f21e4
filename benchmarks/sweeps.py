"""Times a sweep on two workers against a plain loop over its runs, and watches the sweep's memory."""

import itertools
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

CASE = Path(__file__).with_name("sweep.toml")


def loop(folder=None):
    """What one would write without `sweep`. Without a folder it stores nothing, and judges nothing."""
    import ks_firedrake as ks

    base = ks.load_case(CASE)
    for chi, r in itertools.product(*base.sweep.values()):
        case = base.changed([f"model.parameters.chi={chi}", f"model.parameters.r={r}"])
        case.simulation().run(case.end, [ks.OutputFolder(f"{folder}/{chi}-{r}", frames=1)] if folder else [])


def measure(*words):
    """The wall time of a Python command, and the most memory that its processes have had together."""
    started, most = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *words], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            most = max(most, sum(each.memory_info().rss for each in [process, *process.children()]))
            process.wait(timeout=2)
    assert process.returncode == 0
    return time.perf_counter() - started, most / 1e6


def sweep(rows):
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-o", folder, "-j", "2", "--set", f"sweep.r.count={rows}"]
        return measure("-m", "ks_firedrake", "sweep", CASE, *flags)


if __name__ == "__main__" and sys.argv[1:2] == ["loop"]:
    loop(*sys.argv[2:])
elif __name__ == "__main__":
    sweep(2)  # compiles
    for rows in (2, 20):
        seconds, megabytes = sweep(rows)
        print(f"a sweep of {20 * rows} runs: {seconds:.1f} s, {megabytes:.0f} MB", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for label, words in (("writes the same folders", [folder]), ("stores nothing", [])):
            plain, _ = measure(__file__, "loop", *words)
            print(f"a loop that {label}: {plain:.1f} s. The sweep takes {seconds / plain:.2f} of that.")

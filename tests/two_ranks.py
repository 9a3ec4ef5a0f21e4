"""A pair of MPI ranks that serves many tests, so that it imports Firedrake only once.

As a script under mpiexec, it runs the programs that `TwoRanks.run` sends it through named pipes.
"""

import contextlib
import gc
import json
import os
import runpy
import select
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import psutil


def kill_tree(process):
    """Ranks and workers have process groups of their own, and would outlive their parent."""
    if process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            parent = psutil.Process(process.pid)
            for member in [*parent.children(recursive=True), parent]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
    process.wait()


@contextlib.contextmanager
def petsc_options_of(words):
    """PETSc reads a command line only when it starts, so a running process puts the options in its table."""
    from petsc4py import PETSc

    from ks_firedrake.cli import _split_petsc_options

    table, typed = PETSc.Options(), _split_petsc_options(words)[1]
    before = set(table.getAll())
    if "-options_file" not in typed:
        table.insertString(" ".join(typed))
    try:
        yield
    finally:
        for name in set(table.getAll()) - before:
            table.delValue(name)


class TwoRanks:
    """The ranks start with the first program, and again after a program that has failed unexpectedly."""

    def __init__(self, environment):
        self._environment, self._process = environment, None

    def _start(self):
        self._folder = Path(tempfile.mkdtemp(prefix="two-ranks-"))
        self._pipes = []
        for name in ("request-0", "request-1", "reply"):
            os.mkfifo(self._folder / name)
            self._pipes.append(os.open(self._folder / name, os.O_RDWR))
        with open(self._folder / "mpiexec", "w") as log:
            self._process = subprocess.Popen(
                ["mpiexec", "-n", "2", sys.executable, __file__, self._folder],
                env=self._environment,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    def run(self, words, cwd, status, timeout):
        if self._process is None:
            self._start()
        try:
            for name in ("stdout", "stderr"):
                (self._folder / name).write_bytes(b"")
            for pipe in self._pipes[:2]:
                os.write(pipe, json.dumps([str(cwd), words]).encode() + b"\n")
            statuses = self._statuses(status, time.monotonic() + timeout)
            out, err, log = ((self._folder / name).read_text() for name in ("stdout", "stderr", "mpiexec"))
            assert statuses == [status] * 2, f"the ranks' statuses are {statuses}\n{out}{err}{log}"
        except BaseException:
            self.close()
            raise
        return subprocess.CompletedProcess(words, status, out, err)

    def _statuses(self, expected, deadline):
        """After an unexpected status, the other rank may never answer."""
        statuses = []
        while statuses in ([], [expected]) and self._process.poll() is None and time.monotonic() < deadline:
            if select.select(self._pipes[2:], [], [], 0.5)[0]:
                statuses += os.read(self._pipes[2], 1)
        return statuses

    def send_signal(self, number):
        """Signals mpiexec itself, as a user or a scheduler would."""
        self._process.send_signal(number)

    def close(self):
        if self._process is not None:
            kill_tree(self._process)
            for pipe in self._pipes:
                os.close(pipe)
            shutil.rmtree(self._folder)
            self._process = None


def _status_of(words):
    try:
        if words[:2] == ["-m", "ks_firedrake"]:
            from ks_firedrake.cli import main

            with petsc_options_of(words[2:]):
                return main(words[2:])
        sys.argv = words
        runpy.run_path(words[0], run_name="__main__")
    except SystemExit as leaving:
        return leaving.code or 0
    except BaseException:
        traceback.print_exc()
        return 255
    return 0


def _serve(folder):
    from mpi4py import MPI

    from ks_firedrake.runtime.process import import_firedrake

    import_firedrake([])
    for stream, name in ((sys.stdout, "stdout"), (sys.stderr, "stderr")):
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_APPEND | os.O_CREAT), stream.fileno())
    gc.set_threshold(20_000)
    with (
        open(folder / f"request-{MPI.COMM_WORLD.rank}") as requests,
        open(folder / "reply", "wb", 0) as reply,
    ):
        for line in requests:
            cwd, words = json.loads(line)
            os.chdir(cwd)
            status = _status_of(words)
            sys.stdout.flush()
            sys.stderr.flush()
            reply.write(bytes([status]))


if __name__ == "__main__":
    _serve(Path(sys.argv.pop()))

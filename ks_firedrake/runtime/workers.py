"""Processes for independent runs: on this machine, or one beside each rank of an MPI job.

Threads or `mpi4py.futures` hand out the tasks. Each thread or rank passes its task on to a process that
`loky` keeps for it, so a crash or a time limit costs that task alone. This module must start no MPI.
"""

import gc
import io
import math
import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, Self, cast

import cloudpickle
import loky

from ..errors import InputError, Interrupted, SolverError
from .process import import_firedrake, import_for_good

if TYPE_CHECKING:
    from mpi4py import MPI

# Seconds: between two looks at the signals, and for a task to end in order once it has been asked to.
_PAUSE, _GRACE = 0.1, 5.0
# After SIGUSR1 or the wall-time limit no kill is imminent, so a slow step may take this long to end.
_PLANNED_GRACE = 60.0
# With these variables, a process would try to join the MPI job that it was started from.
_OF_THE_JOB = re.compile(
    r"(PMIX?|PRTE|HYDRA|SLURM)_|OMPI_(?!(CC|CXX|FC)$|MCA_)|OMPI_MCA_(ess|orte|pmix|initial|num_procs)"
)
# Firedrake makes many short-lived objects. At Python's default, the collector would run all the time.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000
_OF_A_RANK = re.compile("PMIX?_RANK$")
# So many start before it is known how many runs there are. Each gets so many tries at starting.
_MOST_EARLY, _MOST_STARTS = 4, 3
_DEFAULT_VARIABLES = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # loky would take the 300 MB of a large mesh for a leak, and restart the worker after every run.
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",
    # The runs report unused options themselves.
    "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1",
}


class WorkerLost(SolverError):
    """A task has crashed its process, or has run past its time limit."""


def check_count(workers: Any) -> int:
    """None stands for one on each core."""
    if workers is None:
        return loky.cpu_count(only_physical_cores=True)
    if not (hasattr(workers, "__index__") and workers >= 1):
        raise InputError(f"the number of workers must be a whole number from 1 up; it is {workers!r}.")
    return int(workers)


def helpers(count: int, comm: "MPI.Comm", has_signal: Callable[[], int]) -> "Workers | nullcontext[None]":
    """For a study that can make its runs itself, as it does if the count is 1."""
    if check_count(count) == 1:
        return nullcontext()
    if comm.size > 1:
        raise InputError("the ranks of mpiexec share each run here. Use them or several workers, not both.")
    return Workers(count, comm, has_signal)


class Workers:
    """Enter it on all ranks. Rank 0 then gives the tasks; the others serve it, and go on once it has left.

    :param count: of processes, if `comm` has one rank. Otherwise each rank but the first has one.
    :param has_signal: returns the number of a signal that has come, or 0.
    """

    def __init__(self, count: int, comm: "MPI.Comm", has_signal: Callable[[], int]) -> None:
        self.count, self._comm = count if comm.size == 1 else comm.size - 1, cast("MPI.Intracomm", comm)
        self._has_signal, self._pending = has_signal, set[futures.Future]()

    def __enter__(self) -> Self:
        from mpi4py.futures import MPICommExecutor
        from petsc4py import PETSc

        options = [word for name, value in PETSc.Options().getAll().items() for word in (f"-{name}", value)]
        self._is_leaving, own = False, self.count if self._comm.size == 1 else min(self._comm.rank, 1)
        with ExitStack() as stack:
            stack.callback(_close_idle, own)
            for _ in range(own):
                process = _EARLY.pop() if _EARLY else _Process()
                process.options, process.must_stop = list(filter(None, options)), self._must_stop
                _IDLE.put(process)
            self._executor: Any = stack.enter_context(
                futures.ThreadPoolExecutor(self.count)
                if self._comm.size == 1
                else MPICommExecutor(self._comm)
            )
            self._stack = stack.pop_all()
        return self

    def _must_stop(self) -> int:
        return self._has_signal() or (signal.SIGTERM if self._is_leaving else 0)

    def stop(self) -> None:
        """Drop the tasks that have not begun, and wait until the others have stopped."""
        self._is_leaving = True
        futures.wait([future for future in self._pending if not future.cancel()])

    def __exit__(self, *exception: Any) -> None:
        self.stop()
        self._stack.close()

    def submit(
        self, function: Callable[..., Any], *arguments: Any, seconds: float = math.inf
    ) -> futures.Future:
        """:param seconds: after so many, the task gets SIGTERM; and its future raises `WorkerLost`."""
        try:
            task = cloudpickle.dumps((function, arguments))
        except Exception as error:
            raise InputError(
                f"the function cannot be sent to a worker: {error}. Let it make its own mesh and model."
            ) from None
        self._pending.add(future := self._executor.submit(_pass_on, task, seconds))
        return future

    def completed(self, tasks: Iterable[futures.Future]) -> Iterator[list[futures.Future]]:
        """Those that have just ended, or after a pause none. Raises Interrupted on a signal."""
        left, ended = set(tasks), SimpleQueue[futures.Future]()
        for future in left:
            future.add_done_callback(ended.put)
        while left:
            found = []
            with suppress(Empty):
                found.append(ended.get(timeout=_PAUSE))
            if number := self._has_signal():
                raise Interrupted(number)
            left.difference_update(found)
            self._pending.difference_update(found)
            yield found

    def result(self, task: futures.Future) -> Any:
        """Wait for a task, and return its result or raise its error. Raises Interrupted on a signal."""
        for _ in self.completed([task]):
            pass
        return task.result()

    def map(self, function: Callable[..., Any], arguments: Iterable[Sequence[Any]]) -> Iterator[Any]:
        """The results, in order. A task's error is raised here."""
        for task in [self.submit(function, *call) for call in arguments]:
            yield self.result(task)


class _Process:
    """One worker. It starts with its first task, and again after a crash."""

    def __init__(self, options: Sequence[str] = ()) -> None:
        #: For its PETSc.
        self.options = options
        #: Returns the number of the signal on which it must stop, or 0.
        self.must_stop: Callable[[], int] = lambda: 0
        # None until the process has started and has been given a task.
        self._process_id: int | None = None
        self._executor: Any = None

    def start(self) -> futures.Future:
        """The result is its process id, once it has imported Firedrake."""
        if self._executor is None:
            self._executor = loky.ProcessPoolExecutor(
                1,
                initializer=_prepare,
                initargs=(os.getpid(), self.options),
                env=_DEFAULT_VARIABLES | os.environ,
            )
        return self._executor.submit(os.getpid)

    def run(self, task: bytes, seconds: float) -> Any:
        self._check_signal()
        process_id = self._process_id = self._identity()
        self._check_signal()
        future, deadline = self._executor.submit(_perform, task), time.monotonic() + seconds
        while not futures.wait([future], _PAUSE).done:
            if (number := self.must_stop()) or time.monotonic() > deadline:
                _send(process_id, signal.SIGTERM)
                grace = _PLANNED_GRACE if number in (signal.SIGUSR1, signal.SIGALRM) else _GRACE
                if not futures.wait([future], grace).done or future.exception():
                    self._kill()
                if number:
                    raise Interrupted(number)
                raise WorkerLost(f"ran past the time limit of {seconds:g} s")
        try:
            return future.result()
        except loky.BrokenProcessPool as error:
            self._kill()
            self._check_signal()
            cause = re.search(r"exit codes of the workers are \{(.+)\}", str(error))
            raise WorkerLost(f"crashed its worker{f': {cause[1]}' if cause else ''}") from None

    def _identity(self) -> int:
        """One that has died between two tasks is replaced, and no task is to blame."""
        for _ in range(_MOST_STARTS):
            with suppress(loky.BrokenProcessPool):
                return self.start().result()
            self._kill()
            self._check_signal()
        raise SolverError("a worker process cannot start. What it has printed should say why")

    def _check_signal(self) -> None:
        if number := self.must_stop():
            raise Interrupted(number)

    def _kill(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = self._process_id = None

    def close(self) -> None:
        """A healthy worker exits by itself, which flushes the files that a user's function has opened."""
        if self._process_id is not None:
            impatience = threading.Timer(_GRACE, _send, [self._process_id, signal.SIGKILL])
            impatience.start()
            self._executor.shutdown()
            impatience.cancel()
        self._kill()


_IDLE, _EARLY = SimpleQueue[_Process](), list[_Process]()


def _send(process_id: int, number: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(process_id, number)


def _close_idle(count: int) -> None:
    with futures.ThreadPoolExecutor(count or 1) as closers:
        list(closers.map(_Process.close, [_IDLE.get() for _ in range(count)]))


@contextmanager
def started_early(count: int | None, options: Sequence[str]) -> Iterator[None]:
    """Let some workers import Firedrake while this process does. A later `Workers` takes them over."""
    if not any(map(_OF_A_RANK.match, os.environ)):
        _EARLY.extend(_Process(options) for _ in range(min(check_count(count), _MOST_EARLY)))
    try:
        for process in _EARLY:
            process.start()
        yield
    finally:
        while _EARLY:
            _EARLY.pop().close()


def _pass_on(task: bytes, seconds: float) -> Any:
    process = _IDLE.get()
    try:
        return process.run(task, seconds)
    finally:
        _IDLE.put(process)


def _perform(task: bytes) -> Any:
    function, arguments = cloudpickle.loads(task)
    try:
        return function(*arguments)
    finally:
        with suppress(OSError):
            sys.stdout.flush()


def _prepare(parent: int, options: Sequence[str]) -> None:
    """A worker's first deed."""
    for number in (signal.SIGINT, signal.SIGUSR1):  # its parent decides what these mean
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
    if isinstance(sys.stdout, io.TextIOWrapper):  # a crash must not lose what a task has printed
        sys.stdout.reconfigure(line_buffering=True)
    threading.Thread(target=_die_with, args=[parent], daemon=True).start()
    for name in filter(_OF_THE_JOB.match, list(os.environ)):
        del os.environ[name]
    import_firedrake(options)
    import_for_good("ks_firedrake._api")
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_PAUSE)
    os._exit(1)

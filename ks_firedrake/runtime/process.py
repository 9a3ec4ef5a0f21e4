"""What a process meets around its work: signals, a console that fails, and caches that it may not write."""

import gc
import hashlib
import math
import os
import platform
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from importlib import import_module
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, TextIO

from ..errors import Interrupted

Handler = Callable[[int, FrameType | None], Any]
# Where Firedrake keeps what it compiles: the variable, and its default below the root.
_CACHES = {"PYOP2_CACHE_DIR": "pyop2", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": "tsfc", "XDG_CACHE_HOME": ""}


class _StopRequest:
    """A request to stop after the present step, from SIGUSR1 or from the wall-time limit.

    The work asks for it between steps. Nothing is raised, as that would leave other ranks waiting for ever.
    """

    def __init__(self) -> None:
        self._deadline, self._has_signal = math.inf, False

    def number(self) -> int:
        """The signal that stands for the request in an exit status, or 0 if there is no request."""
        if self._has_signal or signal.SIGUSR1 in signal.sigpending():
            return signal.SIGUSR1
        return signal.SIGALRM if time.monotonic() >= self._deadline else 0

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._has_signal = True

    @contextmanager
    def listening(self, wall_time: float | None) -> Iterator[None]:
        """mpiexec forwards SIGUSR1 to a rank's children too. It is blocked so that no compiler dies of it."""
        if not _is_main_thread():
            yield
            return
        self._deadline = math.inf if wall_time is None else time.monotonic() + wall_time
        before = {int(signal.SIGUSR1): signal.signal(signal.SIGUSR1, self._note)}
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            restore_signals(before)
            self._deadline, self._has_signal = math.inf, False


STOP_REQUEST = _StopRequest()


def _is_main_thread() -> bool:
    """No other thread may set a signal's handler."""
    return threading.current_thread() is threading.main_thread()


def handle_signals(handler: Handler) -> dict[int, Any]:
    """Set the handler of the signals that stop the work, and return their earlier handlers."""
    if not _is_main_thread():
        return {}
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup has not turned it off
        numbers.append(signal.SIGHUP)
    if signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:  # nobody else has a use for it
        numbers.append(signal.SIGUSR1)
    return {number: signal.signal(number, handler) for number in numbers}


def restore_signals(before: dict[int, Any]) -> None:
    for number, handler in before.items():
        signal.signal(number, signal.SIG_DFL if handler is None else handler)


def keep_ignoring_hang_ups() -> None:
    """PETSc's signal handler overrides nohup, and would report a closed terminal as a crash.

    Python does not see that handler, and still knows that the signal was ignored at its start.
    """
    if _is_main_thread() and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise Interrupted(number)


class Console:
    """A stream whose failure ends no work. Only a reader that has left, such as `head`, acts as a signal."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._surviving():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._surviving():
            self._stream.flush()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = error
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
            handler = signal.getsignal(signal.SIGTERM)
            if isinstance(error, BrokenPipeError) and callable(handler):
                handler(signal.SIGPIPE, None)


@contextmanager
def as_a_command(wall_time: float | None = None) -> Iterator[Console]:
    """Signals raise `Interrupted`, and printing cannot fail. Yields the standard output.

    :param wall_time: the seconds after which the work is asked to stop.
    """
    output, errors = Console(sys.stdout), Console(sys.stderr)
    with STOP_REQUEST.listening(wall_time), redirect_stdout(output), redirect_stderr(errors):
        before = handle_signals(_interrupt)
        try:
            yield output
        finally:
            restore_signals(before)


def import_for_good(name: str) -> ModuleType:
    """Modules stay to the end. If the collector looks through them, start and exit take two seconds more."""
    if name in sys.modules:
        return sys.modules[name]
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def import_firedrake(options: Sequence[str]) -> None:
    """That hands sys.argv to PETSc, which would report any signal as a crash."""
    typed, sys.argv = sys.argv, [sys.argv[0], "-no_signal_handler", *options]
    import_for_good("firedrake")
    sys.argv = typed


def avoid_tcp_on_one_machine() -> None:
    """Open MPI's TCP transport can hang where no interface suits it. Call this before MPI starts."""
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if ranks and ranks == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        os.environ.setdefault("OMPI_MCA_btl", "^tcp")


def processor_name(description: Path = Path("/proc/cpuinfo")) -> str:
    """A short name that differs between processors with different instruction sets."""
    features = platform.processor() if sys.platform != "linux" else ""
    with suppress(OSError), description.open(encoding="utf-8", errors="replace") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features", "cpu\t"))), "")
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"


def find_writable_caches() -> None:
    """Firedrake fails where its cache is read-only, as on a cluster. Call this before it is imported."""
    if "firedrake" in sys.modules:
        return
    base = sys.prefix if os.access(sys.prefix, os.W_OK) else os.path.expanduser("~")
    root = Path(os.environ.get("FIREDRAKE_CACHE_DIR", Path(base, ".cache")))
    folders = {variable: Path(os.environ.get(variable, root / name)) for variable, name in _CACHES.items()}
    closed = [variable for variable, folder in folders.items() if not _is_writable(folder)]
    if closed:
        spare = _private_folder()
        os.environ.update({variable: str(spare / _CACHES[variable]) for variable in closed})
        print(
            f"note: the compiler's cache {folders[closed[0]]} cannot be written, so {spare} serves. "
            f"{closed[0]} names another.",
            file=sys.stderr,
        )


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_folder() -> Path:
    """Compiled code is loaded from it, so nobody else may write there."""
    folder = Path(tempfile.gettempdir(), f"ks-firedrake-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_private = status.st_uid == os.getuid() and not status.st_mode & 0o077
    return folder if is_private else Path(tempfile.mkdtemp(prefix="ks-firedrake-"))

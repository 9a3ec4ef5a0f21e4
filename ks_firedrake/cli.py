"""The ks-firedrake command. It loads Firedrake only for the subcommands that solve."""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path

from . import __version__
from .cases.library import builtin_case, builtin_cases
from .errors import InputError, Interrupted, OutputError, SolverError, require_firedrake
from .runtime.process import (
    as_a_command,
    avoid_tcp_on_one_machine,
    find_writable_caches,
    import_firedrake,
    import_for_good,
)

_PETSC_HELP = (
    "PETSc options are typed as in any PETSc program. Bare ones (-snes_monitor, -ksp_type gmres) go to the "
    "density solve, -signal_... to the signals and -fluid_... to the fluid. "
    "Exit status: 0 done, 2 bad input, 1 the solver or the disk gave up."
)


def _seconds(text: str) -> float:
    """A duration in seconds, or as H:MM:SS. Two parts are refused, as schedulers read those differently."""
    with suppress(ValueError):
        parts = [float(part) for part in text.split(":")]
        seconds = sum(part * 60**place for place, part in enumerate(reversed(parts)))
        if len(parts) in (1, 3) and min(parts) >= 0 and seconds > 0:
            return seconds
    raise argparse.ArgumentTypeError(f"expected seconds above 0, or H:MM:SS as in 1:30:00; not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="ks-firedrake", description="Chemotaxis on Firedrake.", epilog=_PETSC_HELP
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str, takes_case: bool = False) -> argparse.ArgumentParser:
        epilog = _PETSC_HELP if takes_case else None
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        if takes_case:
            command.add_argument("case", metavar="CASE", help="a built-in name or a TOML file")
            command.add_argument(
                "--set",
                action="append",
                default=[],
                metavar="KEY=VALUE",
                help="change a key, as in mesh.cells=200",
            )
        return command

    def add_output(
        command: argparse.ArgumentParser, folder: str, figures: str, resumes: bool = False
    ) -> None:
        command.add_argument("-o", "--output", type=Path, metavar="DIR", help=f"default: output/{folder}")
        existing = command.add_mutually_exclusive_group()
        if resumes:
            existing.add_argument("--resume", action="store_true", help="go on with the work in the folder")
        existing.add_argument(
            "--overwrite", action="store_true", help="replace earlier results in the folder"
        )
        command.add_argument("--no-plots", action="store_true", help=f"don't draw {figures}")
        if resumes:
            summary = "stop with a checkpoint after this time, in seconds or as H:MM:SS"
            command.add_argument("--wall-time", type=_seconds, metavar="TIME", help=summary)

    def add_workers(command: argparse.ArgumentParser, default: int | None) -> None:
        summary = f"make so many runs at once (default: {default or 'one on each core'})"
        command.add_argument("-j", "--workers", type=int, default=default, metavar="N", help=summary)

    run = add("run", "run a case and write its output folder", takes_case=True)
    add_output(run, "NAME", "summary.png", resumes=True)
    run.add_argument(
        "--accuracy",
        type=float,
        metavar="ERROR",
        help="refine the mesh and the steps until the estimated relative L² error at the end is below this",
    )

    fit = add("fit", "find the parameters with which a case matches its measurements", takes_case=True)
    add_output(fit, "NAME-fit", "fit.png and summary.png")
    add_workers(fit, 1)
    sweep = add("sweep", "run each combination of some values, and draw the outcomes", takes_case=True)
    add_output(sweep, "NAME-sweep", "sweep.png", resumes=True)
    add_workers(sweep, None)
    sweep.add_argument("--time-limit", type=float, metavar="SECONDS", help="end a run that takes longer")
    steady = add("steady", "find the steady state nearest a case's start, and its stability", takes_case=True)
    add_output(steady, "NAME-steady", "summary.png")
    branches = add("branches", "follow steady states along a parameter, and draw them", takes_case=True)
    add_output(branches, "NAME-branches", "branches.png", resumes=True)

    add("cases", "list the built-in cases, or print one as a file to edit").add_argument(
        "name", nargs="?", metavar="NAME"
    )
    check = add("check", "validate a case, draw its start, and say which guarantees hold", takes_case=True)
    check.add_argument("-o", "--output", type=Path, metavar="DIR", help="default: output/NAME-check")
    check.add_argument("--no-plots", action="store_true", help="don't draw initial.png")

    plot = add("plot", "draw the figures of a run, a sweep or a diagram, finished or not")
    plot.add_argument("folder", type=Path, metavar="DIR")
    plot.add_argument("--animate", action="store_true", help="also write animation.gif")

    converge = add("converge", "refine in space or time; print errors and orders", takes_case=True)
    converge.add_argument(
        "--in", dest="variable", choices=["space", "time"], default="space", help="default: space"
    )
    converge.add_argument(
        "--levels", type=int, default=4, metavar="N", help="the number of runs (default: 4)"
    )
    converge.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="default: output/NAME-in-space or -in-time"
    )
    converge.add_argument(
        "--manufacture",
        action=argparse.BooleanOptionalAction,
        help="add sources and boundary data that make [exact] a solution (default: if it is none)",
    )
    converge.add_argument("--overwrite", action="store_true", help="replace an earlier study in the folder")
    add_workers(converge, 1)
    return parser


def _split_petsc_options(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Ours and PETSc's. argparse would read -options_file as -o."""
    ours, petsc, takes_value = list[str](), list[str](), False
    for word in words:
        is_option = bool(re.match(r"(?!-j=?\d+$)-[A-Za-z]\S", word))
        is_ours = (
            word.startswith("--")
            or re.fullmatch(r"-o|-h|-j=?\d*", word)
            or word in builtin_cases()
            or word.lower().endswith(".toml")
        )
        (petsc if is_option or (takes_value and not is_ours) else ours).append(word)
        takes_value = is_option
    return ours, petsc


def _cases(name: str | None) -> None:
    if name:
        print(builtin_case(name).read_text(encoding="utf-8"), end="")
        return
    for case, path in builtin_cases().items():
        print(f"{case:25}", path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# "))


def _dispatch(arguments: argparse.Namespace, petsc: list[str]) -> int:
    if arguments.command == "cases":
        _cases(arguments.name)
    elif arguments.command == "plot":
        from .results.plotting import plot

        print("wrote", plot(arguments.folder, animate=arguments.animate))
    else:
        require_firedrake()
        for option, value in zip(petsc, [*petsc[1:], ""]):
            if option == "-options_file" and not os.path.isfile(value):
                raise InputError(f"-options_file: there is no file {value!r}.")
        find_writable_caches()
        avoid_tcp_on_one_machine()
        with ExitStack() as stack:
            if arguments.command == "sweep":
                from .runtime.workers import started_early

                stack.enter_context(started_early(arguments.workers, petsc))
                import_module("mpi4py.MPI")  # mpi4py.futures needs threads, which PETSc would not ask for
            import_firedrake(petsc)
            import_module(".runtime.internals", __package__).check_firedrake()
            return import_for_good(f"{__package__}.commands.{arguments.command}").main(arguments)
    return 0


def main(words: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a log need not be able to encode ≥ or π
            stream.reconfigure(errors="backslashreplace")
    ours, petsc = _split_petsc_options(sys.argv[1:] if words is None else words)
    parser = _parser()
    arguments = parser.parse_args(ours)
    if petsc and "case" not in arguments:
        parser.error(f"unrecognized arguments: {' '.join(petsc)}")
    try:
        with as_a_command(getattr(arguments, "wall_time", None)) as output:
            status = _dispatch(arguments, petsc)
            output.flush()
        if output.failure and status == 0:
            print(
                f"error: the work is done, but could not be printed: {output.failure.strerror}.",
                file=sys.stderr,
            )
            return 1
        return status
    except (InputError, SolverError, OutputError, ImportError, OSError, MemoryError) as error:
        return _report(error)
    except Interrupted as interruption:
        return interruption.status


def _report(error: Exception) -> int:
    """Print the cause, and return the exit status."""
    is_bad_input = isinstance(error, InputError | ImportError | PermissionError)
    status = 2 if is_bad_input and not isinstance(error, SolverError) else 1
    mpi, is_on_all_ranks = sys.modules.get("mpi4py.MPI"), not isinstance(error, OSError | MemoryError)
    cause = str(error)
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
    elif isinstance(error, MemoryError):
        cause = f"memory is too short. {error}".strip()
    if mpi is None or mpi.COMM_WORLD.rank == 0 or not is_on_all_ranks:
        with suppress(OSError):
            print(f"error: {cause}", file=sys.stderr, flush=True)
    if mpi is not None and mpi.COMM_WORLD.size > 1 and not isinstance(error, ImportError):
        if not is_on_all_ranks:
            mpi.COMM_WORLD.Abort(status)
        mpi.COMM_WORLD.barrier()  # mpiexec ends every rank once one has left with an error
    return status

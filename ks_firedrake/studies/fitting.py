"""Fits the parameters of a case, or of a function that makes a simulation."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

from ..cases.build import Case, Recipe, load_case
from ..data.columns import Columns
from ..data.observations import Data, Weights, read_observations
from ..errors import InputError, about, unknown
from ..output.interruption import StopOnSignal
from ..results.fit import FitResult
from ..runtime.workers import helpers
from ..simulation.simulation import Simulation
from .least_squares import LeastSquares
from .misfit import Misfit
from .prediction import Predictor, Simulate
from .variables import Variable


def fit(
    case: Case | str | os.PathLike | Callable[..., Simulation],
    data: Data | None = None,
    free: Sequence[str] | Mapping[str, float] | None = None,
    *,
    columns: Columns | None = None,
    bounds: Mapping[str, Sequence[float]] | None = None,
    weights: Weights | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    range: str | None = None,
    time_unit: str | None = None,
    workers: int = 1,
    progress: bool | Callable[[FitResult], Any] = True,
) -> FitResult:
    """Find the parameters with which a model matches measurements best, by least squares.

    Ctrl-C ends the search, and returns its best values so far.

    :param case: a case, whose `[fit]` table supplies the arguments that are left out. It ends with the
        best values. Or a function that takes the free parameters by name, and returns a new Simulation.
    :param data: a table's file, or arrays by column: `t`, the coordinates, and the measured fields.
    :param free: the parameters' names, or their first guesses by name. A positive one stays positive,
        unless its bounds allow otherwise.
    :param columns: the data's own names for any of those columns.
    :param bounds: the lowest and the highest value, by parameter.
    :param weights: by field, what its residuals are multiplied by: a number, or the name of a column.
        Without any, each field is weighted by the noise that its residuals show.
    :param sheet: of a workbook.
    :param decimal: "." or ",", where the file leaves it open.
    :param range: the cells that hold the table, as in "B3:M10".
    :param time_unit: the model's, to which the file's times are converted: "ms", "s", "min", "h" or "d".
    :param workers: so many processes share the runs for the derivatives, one for each parameter.
    :param progress: whether to print what was read and each improvement; or a function to give each to.
    :returns: a :class:`FitResult`.
    :raises InputError: for data that do not fit the model or its mesh.
    :raises SolverError: if the run for the first guess fails.
    """
    if isinstance(case, str | os.PathLike):
        case = load_case(case)
    given = dict[str, Any](data=data, free=free, columns=columns, bounds=bounds, weights=weights)
    given |= {"sheet": sheet, "decimal": decimal, "range": range, "time_unit": time_unit}
    options = (case.fit if isinstance(case, Case) else {}) | {k: v for k, v in given.items() if v is not None}
    fitting = Fitting(case, options)
    if progress is True and MPI.COMM_WORLD.rank == 0:
        print(*(f"note: {note}" for note in fitting.notes), sep="\n")
    with StopOnSignal() as signals:
        report = progress if callable(progress) else print_progress if progress else lambda _: None
        return fitting.solve(report, signals, workers)


class Fitting:
    """A fit whose data have been read.

    :param options: the arguments of `fit`.
    """

    def __init__(self, case: Case | Callable[..., Simulation], options: Mapping[str, Any]) -> None:
        if "data" not in options or not options.get("free"):
            raise InputError("fit: needs data and free parameters: in a case file, fit.data and fit.free.")
        self._case, bounds, free = case, options.get("bounds", {}), options["free"]
        self._simulate, self._guesses = (
            _of_case(case, free) if isinstance(case, Case) else _of_function(case, free)
        )
        first = self._simulate(self._guesses)
        self.scheme = first.scheme
        with about("fit"):
            for name in set(bounds).difference(self._guesses):
                raise InputError(f"bounds: {unknown('free parameter', name, self._guesses)}")
            self._variables = {
                name: Variable(name, guess, bounds.get(name)) for name, guess in self._guesses.items()
            }
            model, box = self.scheme.model, self.scheme.signal_graph.bounding_box
            self._data = read_observations(options, model.field_names, box, model.compartments)
        #: What was read, for the start and for the fit.
        self.notes = [*first.notes, *(f"fit: {note}" for note in self._data.notes)]

    def solve(self, report: Callable[[FitResult], Any], signals: StopOnSignal, workers: int = 1) -> FitResult:
        """:param report: is given each improvement."""
        source = self._case.recipe() if isinstance(self._case, Case) else self._case
        with about("fit"), helpers(workers, self.scheme.comm, signals.pending) as pool:
            predict = Predictor(
                self._simulate, self._data, signals, partial(_remade, source, self._guesses), pool
            )
            misfit = Misfit(predict, self._data, self._guesses, report)
            result = LeastSquares(misfit, self._variables).solve()
        if isinstance(self._case, Case):
            self._case.assign(result.values)
        return result


def _remade(source: Recipe | Callable[..., Simulation], guesses: dict[str, float]) -> Simulate:
    return (
        _of_case(source.case(), guesses) if isinstance(source, Recipe) else _of_function(source, guesses)
    )[0]


def _of_case(case: Case, free: Sequence[str] | Mapping[str, float]) -> tuple[Simulate, dict[str, float]]:
    names = [free] if isinstance(free, str) else list(free)
    for name in names:
        if name not in case.parameters:
            raise InputError(f"fit.free: {unknown('parameter', name, case.parameters)}")
    scheme = case.build_scheme()

    def simulate(values: Mapping[str, float]) -> Simulation:
        case.assign(values)
        return case.simulation(scheme.for_model(case.model), integrals={}, probes={})

    source = free if isinstance(free, Mapping) else case.parameters
    return simulate, {name: float(source[name]) for name in names}


def _of_function(function: Callable[..., Simulation], free: Any) -> tuple[Simulate, dict[str, float]]:
    if not isinstance(free, Mapping):
        raise InputError('fit: with a function, free gives the first guesses, as in {"D": 1}.')

    def simulate(values: Mapping[str, float]) -> Simulation:
        simulation = function(**values)
        if not isinstance(simulation, Simulation) or simulation.steps:
            raise InputError("the function must return a new Simulation, which has not run yet.")
        return simulation

    return simulate, {name: float(guess) for name, guess in free.items()}


def print_progress(result: FitResult) -> None:
    if MPI.COMM_WORLD.rank == 0:
        residuals = ", ".join(f"{name} {size:.5g}" for name, size in result.rms_residuals.items())
        values = "  ".join(f"{name} = {value:.6g}" for name, value in result.values.items())
        print(f"run {result.runs:3}  {values}  rms residual: {residuals}", file=sys.stdout, flush=True)

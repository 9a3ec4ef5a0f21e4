import contextlib
import gc
import importlib
import io
import math
import os
import sys
from types import SimpleNamespace

# Test processes share the cores, so MPI may neither choose one for a rank nor spin while it waits.
os.environ |= {
    "FIREDRAKE_DISABLE_OPTIONS_LEFT": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    # The same for Open MPI 5.
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # Ranks on one machine share memory. Network transports are slow to start, and TCP can hang.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "^tcp,ofi,uct,usnic,openib",
}
import cloudpickle
import pytest
import support
from hypothesis import HealthCheck, settings
from two_ranks import petsc_options_of

from ks_firedrake.cli import main
from ks_firedrake.runtime import workers

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# `pytest -m quick` runs these files, and the tests that are marked with `@pytest.mark.quick`.
QUICK = [
    "bisection",
    "elliptic_signals",
    "formulas",
    "initial_data",
    "integrators",
    "measured_data",
    "meshes",
    "models",
    "printing",
    "refinement",
    "results",
    "slips",
    "stability",
    "tables",
    "time_steps",
]
# These files have tests that take more than about 15 seconds.
LONG = ["branches", "demos", "fluid", "manual", "parallel", "random_models", "robustness", "sweeps", "system"]


def pytest_itemcollected(item):
    if item.path.stem.removeprefix("test_") in QUICK:
        item.add_marker("quick")


def pytest_collection_modifyitems(items):
    """A worker that runs out of tests takes another's last ones, so the files with long tests come first."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in LONG)


def pytest_sessionstart(session):
    keep_to_one_core()
    # Starting MPI changes the environment, which xdist's controller would hand on to its workers.
    if not session.config.pluginmanager.has_plugin("dsession"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "argv", sys.argv[:1])  # PETSc must not read pytest's arguments
            importlib.import_module("firedrake")
        name_the_compiler()


def pytest_collection_finish():
    # The collector need not look through all the imported modules again and again.
    gc.freeze()
    gc.set_threshold(20_000)


def name_the_compiler():
    """Otherwise Firedrake asks it for its version at every kernel."""
    from petsctools import get_petscvariables
    from pyop2.compilation import set_default_compiler

    set_default_compiler(get_petscvariables()["CC"])


def keep_to_one_core():
    """A worker's two ranks then take turns on its core, and don't wait behind another worker."""
    if hasattr(os, "sched_getaffinity") and "PYTEST_XDIST_WORKER" in os.environ:
        cores = sorted(os.sched_getaffinity(0))
        if len(cores) < 2 * int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
            worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
            os.sched_setaffinity(0, [cores[worker % len(cores)]])


class WorkerPool:
    """Keeps the package's worker processes from one study to the next, as each takes seconds to start."""

    def __init__(self):
        self.kept = []

    @contextlib.contextmanager
    def in_use(self):
        for process in self.kept:
            process.must_stop = lambda: 0
            process.run(cloudpickle.dumps((os.chdir, [os.getcwd()])), math.inf)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(workers, "_EARLY", self.kept)
            patch.setattr(workers, "_close_idle", self._keep)
            patch.setattr(workers, "started_early", lambda *_: contextlib.nullcontext())
            yield

    def _keep(self, count):
        self.kept += [workers._IDLE.get() for _ in range(count)]


@pytest.fixture(scope="session")
def worker_pool():
    pool = WorkerPool()
    yield pool
    for process in pool.kept:
        process.close()


@pytest.fixture
def shared_workers(worker_pool, tmp_path, monkeypatch):
    """Sweeps and `-j` reuse the workers of earlier tests. Give them no PETSc options on the command line."""
    monkeypatch.chdir(tmp_path)
    with worker_pool.in_use():
        yield


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder, and checks its exit status.

    PETSc's options take effect, except those that it reads only at its start or exit. What PETSc itself
    prints is found in `capfd`.
    """
    monkeypatch.chdir(tmp_path)

    def call(*words, status=0, **settings):
        out, err, words = io.StringIO(), io.StringIO(), support.command_words(words, settings)
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), petsc_options_of(words):
            returned = main(words)
        assert returned in (status if isinstance(status, tuple) else [status]), (
            out.getvalue() + err.getvalue()
        )
        return SimpleNamespace(out=out.getvalue(), err=err.getvalue())

    return call

"""Continuation on equations that have no mesh, whose bifurcations are known exactly."""

from functools import partial

import numpy as np
import pytest
from mpi4py import MPI

from ks_firedrake.continuation.explorer import Explorer
from ks_firedrake.continuation.problem import ContinuationProblem, Corrected
from ks_firedrake.continuation.stability import Spectrum
from ks_firedrake.continuation.unknowns import Parameter
from ks_firedrake.errors import SolverError

pytestmark = pytest.mark.quick


class Algebraic(ContinuationProblem):
    def __init__(self, function, start, first, last):
        weights = {f"x{k}": np.ones(1) for k in range(len(start))}
        super().__init__(weights, Parameter("p", first, last, lambda _: None), MPI.COMM_SELF)
        self.function, self.start, self.axes = (
            function,
            np.append(start, float(first)),
            np.eye(len(start) + 1),
        )

    def rate(self, point):
        return np.array(self.function(*point))

    def derivative(self, point):
        return np.transpose([self.rate(point + 1e-30j * axis).imag / 1e-30 for axis in self.axes])

    def first_point(self):
        return self.corrected(self.start, self.axes[-1]).point

    def corrected(self, guess, normal):
        point = guess.copy()
        for _ in range(30):
            bordered = np.vstack([self.derivative(point), normal])
            step = np.linalg.lstsq(bordered, np.append(self.rate(point), normal @ (point - guess)))[0]
            point -= step
            if np.abs(step).max() < 1e-13:
                tangent, ones = np.linalg.lstsq(bordered, self.axes[-1])[0], np.ones(len(point) - 1)
                return Corrected(point, tangent, ones, ones < 0, partial(self.spectrum, point))
        raise SolverError("Newton's method did not converge")

    def spectrum(self, point, unstable):
        values, modes = np.linalg.eig(self.derivative(point)[:, :-1])
        order, count = np.lexsort((-values.imag, -values.real)), len(values)
        values, modes = values[order].astype(complex), modes[:, order].astype(complex)
        return Spectrum(values, modes, modes, np.eye(count, dtype=bool), 1.0, np.full(count, 1e-13))

    def null_space(self, point, normal, nearby, count):
        vectors = np.linalg.svd(np.vstack([self.derivative(point), normal]))[2][-count:].T
        return vectors / np.sqrt(self.point_weights @ vectors**2), np.ones(len(point))


def explored(*arguments):
    explorer = Explorer(Algebraic(*arguments), depth=1)
    visits = [visit for step in explorer.steps() for visit in step]
    assert not explorer.has_gaps, explorer.notes
    return explorer, visits


def test_the_two_folds_of_a_cubic():
    explorer, _ = explored(lambda x, p: [p + (x - 3) - (x - 3) ** 3], [1.7], -1, 1)
    assert [point.kind for point in explorer.points] == ["fold", "fold"]
    assert [point.value for point in explorer.points] == pytest.approx([2 / 27**0.5, -2 / 27**0.5], rel=1e-6)


def test_the_hopf_point_of_the_brusselator():
    explorer, _ = explored(lambda x, y, p: [2 - (p + 1) * x + x * x * y, p * x - x * x * y], [2, 2], 4, 6)
    (point,) = explorer.points
    assert (point.kind, point.value, point.frequency) == ("hopf", pytest.approx(5), pytest.approx(2))


def test_a_branch_is_followed_from_a_transcritical_point():
    explorer, visits = explored(lambda x, p: [(x - 1) * (p - x)], [1], 0.5, 2)
    assert [(point.kind, point.value) for point in explorer.points] == [("branch", pytest.approx(1))]
    others = np.array([visit.point for visit in visits if visit.branch > 0])
    assert others[:, 0] == pytest.approx(others[:, 1], abs=1e-6) and np.ptp(others[:, 1]) > 1.4

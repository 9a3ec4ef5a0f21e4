"""What the pictures mark and label."""

from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import square

import ks_firedrake as ks
from ks_firedrake.figures.fields import add_colour_bar, colour_scale, ring_narrow_peaks
from ks_firedrake.figures.histories import draw_histories
from ks_firedrake.output.frames import present_frame


@cache
def fine_scheme():
    return ks.DGScheme(ks.Model({"u": ks.Species()}), square(100, "boxes"))


def frame_of(density):
    return present_frame(ks.Simulation(fine_scheme(), {"u": density}, 1.0))


def rings(density):
    axes = Figure().add_subplot()
    ring_narrow_peaks(axes, frame_of(density), "u")
    return [line.get_xydata()[0].tolist() for line in axes.lines]


def test_only_a_peak_too_narrow_to_see_gets_a_ring():
    def peaks(x, y):
        narrow, visible = np.hypot(x - 0.495, y - 0.495) < 1e-3, np.hypot(x, y) < 0.03
        return 1 + 1e6 * narrow + 2e5 * visible

    assert rings(peaks) == [pytest.approx([0.495, 0.495])]


def test_no_part_of_a_ridge_is_taken_for_a_peak():
    assert rings(lambda x, y: 1 + 1e6 * (2 - x) * (np.abs(y - 0.005) < 1e-3) * (x > 0) * (x < 0.12)) == []


@pytest.mark.parametrize("highest", [1.37, 4.22e5])
def test_a_colour_bar_ends_at_the_maximum(highest):
    frame, figure = frame_of(lambda x, y: np.where(np.hypot(x, y) < 0.02, highest, 1)), Figure()
    add_colour_bar(figure, figure.add_subplot(), colour_scale(frame, "u"), "magma", "u")
    bar = figure.axes[1]
    assert float(bar.get_yticklabels()[-1].get_text()) == highest
    assert bar.get_ylim()[1] == pytest.approx(highest, rel=1e-12)


def test_each_frame_of_a_growing_peak_has_its_own_colour_scale(tmp_path):
    model = ks.Model({"u": ks.Species(diffusion=0, growth=lambda u: 5 * u)})
    simulation = ks.Simulation(
        ks.VertexScheme(model, square(4)), {"u": lambda x, y: 2 + x}, 0.1, tolerance=1e-3
    )
    simulation.run(3, ks.OutputFolder(tmp_path, frames=3))
    limits = [axes.collections[0].get_clim() for axes in ks.load_run(tmp_path).summary().subfigs[0].axes]
    np.testing.assert_allclose(limits, np.outer(np.exp([0, 5, 10, 15]), [1.5, 2.5]), rtol=1e-2)


def histories(minima):
    """The panel of a run whose species have the maximum 1, and these minima over time."""
    table = {"step": np.arange(3.0), "t": np.arange(3.0), "dt": np.ones(3)}
    for index, lowest in enumerate(minima):
        columns = {"mass": np.ones(3), "max": np.ones(3), "min": np.array(lowest), "source": np.zeros(3)}
        table |= {f"u{index}_{name}": column for name, column in columns.items()}
    panel = Figure(figsize=(14, 3.4), layout="constrained").subfigures()
    draw_histories(panel, table | {"energy": np.full(3, np.nan)})
    return panel


@pytest.mark.filterwarnings("error")
def test_thirty_species_fit_the_histories_and_can_be_told_apart():
    panel = histories([[0.5] * 3] * 30)
    panel.figure.draw_without_rendering()
    assert len({(line.get_color(), line.get_linestyle()) for line in panel.axes[0].lines}) == 30
    assert len(panel.legends[0].texts) == 30


def test_a_negligible_tail_does_not_stretch_the_axis_of_minima():
    lowest, highest = histories([[1e-271, 1e-9, 0.1]]).axes[1].get_ylim()
    assert lowest == 1e-12 and 0.1 < highest < 1

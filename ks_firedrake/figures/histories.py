"""The panels that show diagnostics over time, and the core of a collapse."""

from itertools import dropwhile, takewhile
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS, LogNorm
from matplotlib.figure import SubFigure
from matplotlib.rcsetup import cycler

from ..storage.series import Frame
from .fields import add_colour_bar, draw_field, layout_of

Table = dict[str, np.ndarray]
# The picture of a core and its profile reach down to these fractions of the peak. So do the histories.
_DARKEST, _DEEPEST = 1e-4, 1e-12
# In the core's widths: how far its picture reaches, and from where on a profile is thinned to so many dots.
_SHOWN_WIDTHS, _FULL_WIDTHS, _MOST_DOTS = 6, 10, 20_000
_MOST_LABELS_INSIDE, _LABELS_PER_ROW = 8, 12
_STYLES = cycler(linestyle=["-", "--", ":", "-."]) * cycler(color=list(TABLEAU_COLORS))


def _block_columns(table: Table) -> list[str]:
    """The columns of the unknowns come between the step and the energy. Any others are the user's own."""
    return list(takewhile(lambda name: name != "energy", dropwhile(lambda name: name != "step", table)))


def field_names(table: Table) -> list[str]:
    names = [column.removesuffix("_mass") for column in _block_columns(table) if column.endswith("_mass")]
    return [name for name in names if f"{name}_min" in table and f"{name}_max" in table]


def compartment_names(table: Table) -> list[str]:
    """Each has one column, after those of the fields and before those of a fluid."""
    columns = _block_columns(table)
    last = columns.index(f"{field_names(table)[-1]}_mass") if field_names(table) else len(columns)
    return [name for name in columns[last + 1 :] if name not in ("fluid_speed_max", "fluid_speed_rms")]


def species_names(table: Table) -> list[str]:
    return [
        name
        for name in field_names(table)
        if f"{name}_source" in table and f"{name}_source" not in _block_columns(table)
    ]


def draw_histories(panel: SubFigure, table: Table) -> None:
    t, has_energy = table["t"], not np.isnan(table["energy"]).all()
    compartments = compartment_names(table)
    maxima, minima, mass, *rest = panel.subplots(1, 3 + (has_energy or bool(compartments)))
    for axes in (maxima, minima, mass):
        axes.set_prop_cycle(_STYLES)
    for axes, end, title in ((maxima, "max", "Maximum"), (minima, "min", "Minimum")):
        series = [table[f"{name}_{end}"] for name in field_names(table)]
        for name, values in zip(field_names(table), series):
            axes.plot(t, values, label=name)
        # A tail far below its field's size would squeeze all other curves into a line.
        floor = _DEEPEST * min(table[f"{name}_max"].max() for name in field_names(table))
        _choose_scale(axes, np.array(series), floor)
        axes.set_title(title)

    # The mass of a species of either sign may be 0, and is no scale.
    reacts, is_relative = False, all(table[f"{name}_min"].min() >= 0 for name in species_names(table))
    for name in species_names(table):
        masses, added = table[f"{name}_mass"], np.nancumsum(table["dt"] * table[f"{name}_source"])
        mass.plot(t, (masses - masses[0] - added) / (masses.max() or 1 if is_relative else 1), label=name)
        reacts |= bool(added.any())
    mass.set_title(
        ("Relative mass drift" if is_relative else "Mass drift") + (", net of growth" if reacts else ""),
        pad=14,
    )
    if not species_names(table):
        for name in field_names(table):
            mass.plot(t, table[f"{name}_mass"], label=name)
        mass.set_title("Integral", pad=14)
    if len(field_names(table)) <= _MOST_LABELS_INSIDE:
        for axes in (maxima, minima, mass):
            axes.legend()
    else:
        columns = min(len(maxima.lines), _LABELS_PER_ROW)
        panel.legend(handles=maxima.lines, loc="outside lower center", ncols=columns, fontsize="small")
    if compartments:  # such a model has no energy
        _draw_compartments(rest[0], table, compartments)
    elif has_energy:
        rest[0].plot(t, table["energy"], color="black")
        rest[0].set_title("Energy", pad=14)
    for axes in panel.axes:
        axes.set_xlabel("t")
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
        axes.grid(alpha=0.3)


def _draw_compartments(axes: Axes, table: Table, names: list[str]) -> None:
    axes.set_prop_cycle(_STYLES)
    for name in names:
        axes.plot(table["t"], table[name], label=name)
    peaks = np.array([np.abs(table[name]).max() for name in names])
    if peaks.max() > 30 * peaks.min():
        _choose_scale(axes, np.array([table[name] for name in names]), _DARKEST * peaks.min())
    axes.set_title("Compartments", pad=14)
    axes.legend()


def _choose_scale(axes: Axes, series: np.ndarray, floor: float) -> None:
    """Make the axis logarithmic if the curves span decades, and cut it off at `floor`."""
    if series.min() < 0 or series.max(axis=1).min() <= 0 or series.max() <= floor:
        return
    lowest, highest = series[series > 0].min(), series.max()
    if highest > 30 * max(lowest, floor):
        axes.set_yscale("log", nonpositive="mask")
        if lowest < floor:
            axes.set_ylim(floor, highest * (highest / floor) ** 0.05)


def draw_collapse(panel: SubFigure, table: Table, report: dict[str, Any], last: Frame | None) -> None:
    name, place, width = report["species"], np.array(report["place"]), report["width"]
    planar = last is not None and layout_of(last) == "plane"
    all_axes = list(panel.subplots(1, 2 + (last is not None) + planar))
    if last is not None:
        offsets = last.corners - np.pad(place, (0, 3 - len(place)))
        distance, values = np.linalg.norm(offsets.mean(axis=1), axis=1), last.fields[name]
        if planar:
            near = distance < 2 * _SHOWN_WIDTHS * width
            core = Frame(last.t, last.kind, offsets[near], {name: values[near]})
            scale, axes = LogNorm(_DARKEST * report["peak"], report["peak"], clip=True), all_axes.pop(0)
            draw_field(axes, core, name, scale, "magma", place)
            xlim, ylim = np.clip(
                [axes.get_xlim(), axes.get_ylim()], -_SHOWN_WIDTHS * width, _SHOWN_WIDTHS * width
            )
            axes.set(
                xlim=xlim, ylim=ylim, title=f"Core of {name}", xlabel="x − x of peak", ylabel="y − y of peak"
            )
            axes.ticklabel_format(scilimits=(-2, 4))
            axes.title.set_position((0.6, 1))
            add_colour_bar(panel, axes, scale, "magma", "")
        axes, stride = all_axes.pop(0), 1 + len(distance) // _MOST_DOTS
        shown = (distance < _FULL_WIDTHS * width) | (np.arange(len(distance)) % stride == 0)
        shown &= distance > width / 100  # the peak's own cell would stretch the axis
        axes.loglog(distance[shown], values[shown].mean(axis=1), ".", markersize=2, label=name)
        if report["critical_mass"] and report["resolved"]:
            r = np.geomspace(distance[shown].min(), distance.max(), 200)
            steady = report["peak"] / (1 + r**2 * np.pi * report["peak"] / report["critical_mass"]) ** 2
            axes.plot(r, steady, "k--", linewidth=1, label="steady, mass 8π")
        axes.set(
            title="Last profile",
            xlabel="distance from the peak",
            ylim=(_DEEPEST * report["peak"], 3 * report["peak"]),
        )
        axes.legend(loc="upper right", fontsize="small")

    approach, cost = all_axes
    # Summing the steps backwards keeps the times that t rounds away. Format 1 has no `time_left`.
    left = report.get("time_left", report["blow_up_time"] - table["t"][-1])
    left += np.append(np.cumsum(table["dt"][:0:-1])[::-1], 0)
    approach.loglog(left[left > 0], table[f"{name}_max"][left > 0])
    approach.set(title=f"Peak of {name}", xlabel="estimated time to blow-up")
    approach.invert_xaxis()
    refined = np.ptp(table["unknowns"]) > 0
    cost.semilogx(table[f"{name}_max"][1:], table["unknowns" if refined else "dt"][1:])
    cost.set(title="Unknowns" if refined else "Time step", xlabel=f"peak of {name}")

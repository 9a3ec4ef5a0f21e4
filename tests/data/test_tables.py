"""Tables as labs, spreadsheets and programs write them. All files are made up here."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest

import ks_firedrake as ks
from ks_firedrake.data.observations import read_observations

LINE, SQUARE = ks.box_mesh(0, 2, 2), ks.box_mesh([0, 0], [3, 2], [3, 2], "boxes")
MODEL = ks.Model({"u": ks.Species()}, {"v": ks.Signal()})
#: At x = 0, 1 and 2.
PROFILE = [5, 7, 1200.5]
GRID = [[0.1, 0.2, 0.4], [0.6, 0.8, 1]]


def written(content, tmp_path):
    """Text becomes a CSV file. Rows become a workbook, and a string among them merges that range."""
    if isinstance(content, str):
        (tmp_path / "a.csv").write_text(content, encoding="utf-8")
        return tmp_path / "a.csv"
    book = openpyxl.Workbook()
    for row in content:
        (book.active.merge_cells if isinstance(row, str) else book.active.append)(row)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def read(content, tmp_path, mesh=LINE, **options):
    """The profile or the picture, and all that is said."""
    scheme = (ks.VertexScheme if mesh is LINE else ks.DGScheme)(MODEL, mesh)
    simulation = ks.Simulation(scheme, {"u": ks.Measured(written(content, tmp_path), **options), "v": 0}, 1)
    places = [0, 1, 2] if mesh is LINE else [[x, y] for y in (1.5, 0.5) for x in (0.5, 1.5, 2.5)]
    return simulation.sample("u", places), " ".join(simulation.notes)


def rows(pattern, values=PROFILE):
    return "".join(
        pattern.format(x=x, u=u, less=u - 1, more=u + 1, k=x + 1) + "\n" for x, u in enumerate(values)
    )


PLAIN = rows("{x},{u}")
PROFILES = {
    "savetxt": "# x,u\n" + PLAIN,
    "savetxt with another delimiter": "# v,x,u\n" + rows("9 {x} {u}"),
    "gnuplot": "# made by hand\n#u x\n" + rows("{u} {x}"),
    "comsol": "% Model: a.mph\n% Nodes: 3\n% x    v (mol/m^3)    u (1/m^3)\n" + rows("{x}  9  {u}"),
    "unit after a slash": "u / mM,x / mm\n" + rows("{u},{x}"),
    "unit after an underscore": "density,x_mm\n" + rows("{u},{x}"),
    "position": "Label,Mean,Position X\n" + rows("a,{u},{x}"),
    "distance": "Gray_Value,Distance_(microns)\n" + rows("{u},{x}"),
    "paraview": '"u","Points:0","Points:1","Points:2"\n' + rows("{u},{x},0,0"),
    "spaces between thousands": "x\tu\n0\t5\n1\t7\n2\t1 200,5\n",
    "tabs and spaces": "x\tu\n0\t5\n1 7\n2\t1200.5\n",
    "replicates out of order": "u 2,x,u 1\n" + rows("{less},{x},{more}"),
    "commas and exponents": "x;u\n0,00e+00;5\n1,00e+00;7\n2,00e+00;1200,5\n",
    "fiji's plot": "X,Y\n" + PLAIN,
    "r": '"x" "u"\n' + rows('"{k}" {x} {u}'),
    "r with names": '"u","x"\n' + rows('"a{k}",{u},{x}'),
    "pandas": ",x,cells\n" + rows("{x},{x},{u}"),
    "spaced units": "x (mm)   u   v\n" + rows("{x}   {u}   100"),
    "single spaces and units": "x [mm] v [mM] u\n" + rows("{x} 100 {u}"),
    "spaces in names": "Distance from edge  Cell density\n" + rows("{x} {u}"),
    "a semicolon in a remark": "x,u,remark\n" + PLAIN[:-1] + ",edge; blurred\n",
    "commas in remarks": "x;u;remark\n" + rows("{x};{u};seen, 3 times, in 2 wells").replace(".", ","),
    "a short last row": "x,u\n" + PLAIN + "3\n",
    "thousands": 'x,u\n0,5\n1,7\n2,"1,200.5"\n',
    "thousands in german": "x;u\n0;5\n1;7\n2;1.200,5\n",
    "thousands in french": "x;u\n0;5\n1;7\n2;1\u202f200,5\n",
    "quoted decimal commas": 'x,u\n0,5\n1,7\n2,"1200,5"\n',
    "decimal commas and spaces": "x u\n0,0 5,0\n1,0 7,0\n2,0 1200,5\n",
    "powers of ten": "x,u\n0,5.0D+00\n1,70e-1\n2,1.2005×10^3\n",
    "units in the cells": "x,u\n" + rows("{x} mm,{u}/µL"),
    "a row of units": "u,x\n(cells),(mm)\n" + rows("{u},{x}"),
    "a temperature": "x,u,T (°C)\n" + rows("{x},{u},37"),
    "a temperature without a unit": "x,u,T\n" + rows("{x},{u},37"),
    "a temperature above its unit": "x,u,T\nmm,-,°C\n" + rows("{x},{u},3{k}"),
    "time": "time,x,u\n" + rows("0,{x},{u}") + rows("24,{x},9"),
    "days": "x,u,Day\n" + rows("{x},9,3") + rows("{x},{u},0"),
    "time and temperature": "Time_h,T (K),x,u\n" + rows("0,310,{x},{u}") + rows("2,310,{x},9"),
    "time stamps": "Time,x,u\n" + rows("10:0{k}:00,{x},{u}"),
    "a clock": "Time,x,u\n" + rows("0:00:00,{x},{u}") + rows("0:14:16,{x},9"),
    "ditto marks": 't,x,u\n0,0,5\n",1,7\n",2,1200.5\n3,0,9\n',
    "merged cells in a csv": "t,x,u\n0,0,5\n,1,7\n,2,1200.5\n3,0,9\n,1,9\n",
    "a column for each time": "x,24,0,48\n" + rows("{x},9,{u},9"),
    "times with units": "x,0 h,24 h\n" + rows("{x},{u},9"),
    "times in names": "x,v t=0,u t=1,u t=0\n" + rows("{x},8,9,{u}"),
    "comsol's times": "% x  u (1) @ t=0  u (1) @ t=0.5\n" + rows("{x}  {u}  9"),
    "a column for each position": "t,0,1,2\n0,5,7,1200.5\n1,9,9,9\n",
    "replicates": "x,u1,u2,v\n" + rows("{x},{less},{more},9"),
    "replicates and their mean": "x,Rep 1,Rep 2,Mean,SD\n" + rows("{x},{less},{more},{u},1"),
    "replicates of pandas": "x,u,u.1\n" + rows("{x},{less},{more}"),
    "replicates under a group": "x,u,,v,\n,1,2,1,2\n" + rows("{x},{less},{more},9,9"),
    "replicates under times": ",0 h,,24 h,\nx,rep1,rep2,rep1,rep2\n" + rows("{x},{less},{more},9,9"),
    "replicates in rows": "replicate,x,u\n" + rows("1,{x},{less}") + rows("2,{x},{more}"),
    "settings above": "Wavelength,600\nTemperature,37\nTime,10:32:00\nReads,3\nGain,50\n\nx,u\n" + PLAIN,
    "a table of settings above": "Gain,Reads\n50,3\nx,u\n" + PLAIN,
    "a footer": "x,u\n" + PLAIN + "Exported on 3 May\nOperator,7\n",
    "sums below": "x,u\n" + PLAIN + "Mean,404\nSD,690\n",
    "a bare sum": "x,u\n" + PLAIN + ",1212.5\n",
    "a mean of every column": "Well,x,u\n" + rows("A{k},{x},{u}") + "Mean,1,404\n",
    "a summary below": "x,u\n" + PLAIN + "\nslope,offset\n600,-190\n",
    "remarks beside": "x,cells,,Settings,\n0,5,,gain,50\n1,7,,reads,3\n2,1200.5,,,\n",
    "remarks at the left": ",,x,cells\ngain,,0,5\n50,,1,7\n,,2,1200.5\n",
    "joined files": "x,u\n0,5\n1,7\nx,u\n2,1200.5\n",
    "a header of two lines": 'x,"u\n(cells)",v\n' + rows("{x},{u},9"),
    "a sum beside a workbook's table": [["x", "cells", None, "mean", 5], [0, 5], [1, 7], [2, 1200.5]],
    "merged times": [["t", "x", "u"], [0, 0, 5], [None, 1, 7], [None, 2, 1200.5], [3, 0, 9], "A2:A4"],
    "a merged header": [["x", "u", None], [0, 4, 6], [1, 6, 8], [2, 1200, 1201], "B1:C1"],
    "a merged title": [["Plate 7"], ["x", "u"], [0, 5], [1, 7], [2, 1200.5], "A1:B1"],
    "text among numbers": [["x", "u"], [0, 5], [1.001, "7,0"], [2, "1200,5"], [1, 7]],
}


@pytest.mark.parametrize("name", PROFILES)
def test_profiles(name, tmp_path):
    found, _ = read(PROFILES[name], tmp_path)
    reference = PROFILE if name != "text among numbers" else read("0,5\n1,7\n1.001,7\n2,1200.5", tmp_path)[0]
    np.testing.assert_allclose(found, reference, rtol=1e-12)


SCATTERED = "".join(f"{j + 0.5},{1.5 - i},{GRID[i][j]}\n" for j in (2, 0, 1) for i in (0, 1))
PICTURES = {
    "a title with a number": "Experiment 12\n0.1;0.2;0.4\n0.6;0.8;1\n",
    "a title with a word for each column": "First of three\n0.1;0.2;0.4\n0.6;0.8;1\n",
    "a plate": "Wavelength,600\nTime,10:32:00\n\n,1,2,3\nA,0.1,0.2,0.4\nB,0.6,0.8,1\nEnd time,10:33:00\n",
    "a plate with a corner": "<>;1;2;3\nA;0,1;0,2;0,4\nB;0,6;0,8;1\n",
    "a plate with remarks": "Well,1,2,3,\nA,0.1,0.2,0.4,Read 1\nB,0.6,0.8,1,Read 1\n",
    "a plate with means": ",1,2,3,Mean\nA,0.1,0.2,0.4,0.23\nB,0.6,0.8,1,0.8\nMean,0.35,0.5,0.7,0.5\n",
    "a setting above": "Wavelength,600\n0.1,0.2,0.4\n0.6,0.8,1\n",
    "a remark beside": "0.1,0.2,0.4,,gain,50\n0.6,0.8,1\n",
    "a matrix with coordinates": "y\\x,0.5,1.5,2.5\n0.5,0.6,0.8,1\n1.5,0.1,0.2,0.4\n",
    "savetxt": "# x,y,u\n" + SCATTERED,
    "xyz": "X,Y,Z\n" + SCATTERED,
    "units": "x_mm,y_mm,density\n" + SCATTERED,
    "imaris": "Position X,Position Y,Intensity\n" + SCATTERED,
    "camel case": "posX,posY,count\n" + SCATTERED,
}


@pytest.mark.parametrize("name", PICTURES)
def test_pictures(name, tmp_path):
    np.testing.assert_allclose(read(PICTURES[name], tmp_path, SQUARE)[0], np.ravel(GRID), rtol=1e-12)


TWO_PLATES = "Plate 1\n0.1,0.2,0.4\n0.6,0.8,1\nPlate 2\n1,1,1\n1,1,1\n"


@pytest.mark.parametrize(
    ("content", "mesh", "message", "cure"),
    [
        ("Stunde,x,u\n" + rows("0,{x},{u}") + rows("24,{x},9"), LINE, "columns.t = 1", {"columns": {"t": 1}}),
        (
            "Dose,x,u\n" + rows("5,{x},{less}") + rows("7,{x},{more}"),
            LINE,
            "columns.t = false",
            {"columns": {"t": False}},
        ),
        ("x,a,b\n" + rows("{x},{less},{more}"), LINE, "columns = ", {"columns": {"u": ["a", "b"]}}),
        ("x,dish 1,dish 2\n" + rows("{x},{less},{more}"), LINE, "columns = ", {"columns": {"u": "dish*"}}),
        ("x,u (mean),u (sd)\n" + rows("{x},{u},1"), LINE, "columns.u", {"columns": {"u": "u (mean)"}}),
        ("x,u,,x,u\n" + rows("{x},{u},,{x},9"), LINE, None, {"range": "A:B"}),
        ("x;u\n0;5\n1;7\n2;1,201\n2;1,200\n", LINE, "decimal = ", {"decimal": "."}),
        ("x,u\n" + PLAIN + "after 24 h\n" + rows("{x},9"), LINE, 'range = "1:4"', {"range": "1:4"}),
        ("t,x,u\n" + rows("0:00,{x},{u}") + rows("0:30,{x},9"), LINE, "time_unit", {"time_unit": "h"}),
        (
            "east,north,cells\n" + SCATTERED,
            SQUARE,
            "x = 1, y = 2, u = 3",
            {"columns": {"x": 1, "y": 2, "u": 3}},
        ),
        (SCATTERED, SQUARE, "x = 1, y = 2, u = 3", {"columns": {"x": 1, "y": 2, "u": 3}}),
        (TWO_PLATES, SQUARE, 'range = "1:3"', {"range": "A2:C3"}),
        ("0.1,0.2,0.4\n0.6,0.8,NA\n", SQUARE, "missing = 0", {"missing": 1}),
        (
            "Map\n,10,20,30\n10,0.1,0.2,0.4\n20,0.6,0.8,1\n",
            SQUARE,
            "row_labels = true",
            {"header": True, "row_labels": True},
        ),
        ("Map\n10,20,30\n0.1,0.2,0.4\n0.6,0.8,1\n", SQUARE, None, {"header": True}),
    ],
)
def test_a_key_decides_between_two_readings(content, mesh, message, cure, tmp_path):
    if message:
        with pytest.raises(ks.InputError, match=message):
            read(content, tmp_path, mesh)
    np.testing.assert_allclose(
        read(content, tmp_path, mesh, **cure)[0], PROFILE if mesh is LINE else np.ravel(GRID)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,u\nabout 0,5\n1,7\n", "line 2: 'about 0' is not a number"),
        ("x\tu\nabout 0\t5\n1\t7\n2\t9\n", "line 2: 'about 0' is not a number"),
        ("x\n0\n1\n2\n", "no column for u"),
        ("x,cells\n0,\n1,\n2,\n", r"among 'x', 'cells' \(empty\)"),
        ("x,u\n0,5\n1,7\n2,<0.1\n", "line 4: '<0.1' is not a number"),
        ("x,u\n0,5\n1,#DIV/0!\n", "line 3: '#DIV/0!' is not a number"),
        ("x,u\n0,5 mM\n1,7 µM\n", "Give them all in one unit"),
        ("x,u\n0,5\n,6\n2,7\n", "line 3: has a value of u without its x"),
        ("x,u\n0,5\n1,7,5\n", "line 3 has 3 cells.*decimal"),
        ("x u v\n0 5 9\n1   9\n2 7 9\n", "line 3 has 2 of 3 cells"),
        ('x,u,remark\n0,5,"edge\n1,7,\n2,9,\n', "line 2: a quotation mark is not closed"),
        ("time,u\n0,5\n1,7\n2,9\n", "no column for x"),
        ("x,y,u\n0,0,5\n1,1,7\n", "which a 1D mesh does not have"),
        ("x,field,value\n0,u,5\n1,u,7\n0,v,1\n1,v,2\n", "rows of several fields"),
        ("x,u,x,u\n0,5,0,9\n1,7,1,9\n", "2 columns that may hold x"),
        (
            [["x", "u"], [0, 1], [1, "=AVERAGE(8,10)"], [2, 1]],
            "cell B3: the formula .* no stored value. Open",
        ),
    ],
)
def test_refusals_name_the_cause(content, message, tmp_path):
    with pytest.raises(ks.InputError, match=message):
        read(content, tmp_path)


def test_a_pandas_series_is_a_grid(tmp_path):
    np.testing.assert_allclose(read(",0\n0,5\n1,7\n2,9\n", tmp_path)[0], read("5\n7\n9\n", tmp_path)[0])


def test_scattered_points_without_a_header_are_not_taken_for_a_grid(tmp_path):
    with pytest.raises(ks.InputError, match="seems to list points"):
        read(SCATTERED + "1,1,0.425\n", tmp_path, SQUARE)


def with_stored_values(path, value):
    """openpyxl stores none."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(
                name,
                content.replace(b"</f><v></v>", b"</f><v />").replace(b"</f><v />", b"</f><v>%d</v>" % value),
            )
    return path


def test_a_formula_counts_by_its_stored_value_unless_that_is_a_scripts_0(tmp_path):
    def started(value):
        path = with_stored_values(written([["x", "u"], [0, "=2+3"], [2, 5]], tmp_path), value)
        return ks.Simulation(ks.VertexScheme(MODEL, LINE), {"u": ks.Measured(path), "v": 0}, 1)

    assert started(5).diagnostics["u_mass"] == 10
    with pytest.raises(ks.InputError, match="cell B2: the formula"):
        started(0)


def test_it_says_what_it_read(tmp_path):
    text = (
        "Plate 7\nTime (h);Position X;Cells;Strain\n"
        + rows("0;{x};{less};a")
        + rows("0;{x};{more};b")
        + "3;0;1;a\n"
    )
    assert read(text.replace(".", ","), tmp_path)[1] == (
        "initial.u: a.csv: read 3 points from 5 to 1200.5; the mass is 609.75. "
        "initial.u: a.csv: x from 'Position X', t from 'Time (h)', u from 'Cells'; "
        "x from 0 to 2 (the mesh: 0 to 2); took the 6 of 7 values at t = 0; "
        "averaged 6 values at 3 points, which differ in 'Strain'; left out 'Strain'; left out line 1; "
        "a comma is the decimal mark."
    )
    assert (
        "the grid is B5:D6; left out column 1; left out lines 1, 2, 7"
        in read(PICTURES["a plate"], tmp_path, SQUARE)[1]
    )


@pytest.mark.parametrize("end", [2000, 0.002])
def test_other_units_are_pointed_out(end, tmp_path):
    assert "Are both in the same units?" in read(f"x,u\n0,1\n{end},9\n", tmp_path)[1]


def observed(content, tmp_path, fields="u", **options):
    found = read_observations(
        {"data": written(content, tmp_path), **options}, list(fields), (np.zeros(1), np.ones(1))
    )
    return sorted(zip(found.fields, found.times, found.points[:, 0], found.values))


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("Time (h),T (°C),x,u\n0.5,37,0,1\n2,37,0,2\n", {}, (0.5, 2)),
        ("x,0.5,2\n0,1,2\n", {}, (0.5, 2)),
        ("x;0,5;2\n0;1;2\n", {}, (0.5, 2)),
        ("x,Day 1,Day 2\n0,1,2\n", {}, (1, 2)),
        ("x,u_30min,u_2h\n0,1,2\n", {"time_unit": "h"}, (0.5, 2)),
        ("x,0:14:16,26:00:00\n0,1,2\n", {}, (856, 93600)),
        ("Time,x,cells\n0:14:16,0,1\n1:00:01,0,2\n", {}, (856, 3601)),
        ("Time (h),x,u\n0:30:00,0,1\n2:00:00,0,2\n", {}, (0.5, 2)),
        ("Time [mm:ss],x,u\n0:30,0,1\n2:00,0,2\n", {}, (0.5, 2)),
        ("t,x,u\n0:30:00,0,1\n2:00:00,0,2\n", {"time_unit": "min"}, (30, 120)),
        ("Time (min),x,u\n30,0,1\n120,0,2\n", {"time_unit": "h"}, (0.5, 2)),
        ("t,x,u\n0.5 h,0,1\n2 h,0,2\n", {}, (0.5, 2)),
        (
            [["t", "x", "u"], [datetime.time(0, 14, 16), 0, 1], [datetime.timedelta(hours=26), 0, 2]],
            {},
            (856, 93600),
        ),
    ],
)
def test_the_times_of_a_fit(content, options, times, tmp_path):
    assert observed(content, tmp_path, **options) == [("u", times[0], 0, 1), ("u", times[1], 0, 2)]


def test_each_replicate_is_a_measurement_of_a_fit(tmp_path):
    found = observed("t,x,u rep1,u rep2,v\n1,0,3,4,\n2,0,,5,6\n", tmp_path, "uv")
    assert found == [("u", 1, 0, 3), ("u", 1, 0, 4), ("u", 2, 0, 5), ("v", 2, 0, 6)]


def test_a_column_for_each_time_must_say_which_of_two_fields_it_holds(tmp_path):
    with pytest.raises(ks.InputError, match=r'columns = \{ u = "\*" \}'):
        observed("x,1,2\n0,3,4\n", tmp_path, "uv")
    assert observed("x,1,2\n0,3,4\n", tmp_path, "uv", columns={"v": "*"}) == [("v", 1, 0, 3), ("v", 2, 0, 4)]


def test_limits_apply_to_the_decoded_size(tmp_path):
    with pytest.raises(ks.InputError, match="100 million cells, and the limit is 50 million"):
        ks.Measured(written("1," * 9999 + "1\n" + "1\n" * 10_000, tmp_path))
    archive = zipfile.ZipFile(tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1)
    with archive, archive.open("sheet.xml", "w") as member:
        for _ in range(51):
            member.write(bytes(10_000_000))
    with pytest.raises(ks.InputError, match="510 million bytes once it is unpacked"):
        ks.Measured(tmp_path / "b.xlsx")


def test_a_formatted_cell_far_away_adds_nothing(tmp_path):
    book = openpyxl.load_workbook(written([["x", "u"], [0, 5], [2, 5]], tmp_path))
    book.active["XFD1048576"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    data = {"u": ks.Measured(tmp_path / "a.xlsx"), "v": 0}
    assert ks.Simulation(ks.VertexScheme(MODEL, LINE), data, 1).diagnostics["u_mass"] == 10


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
@pytest.mark.parametrize("cells", [None, "A1:C9000"])
def test_a_long_file_is_read_as_a_short_one_is(delimiter, cells, tmp_path):
    """Its stretches of plain numbers take another way."""
    table = np.random.default_rng(0).random((12_000, 3)).round(3)
    lines = [delimiter.join(map(str, row)) for row in table.tolist()]
    lines[6000:6000] = ["# paused", delimiter.join(["1", "0.5", "NA"])]
    text = "\n".join([delimiter.join("txu"), *lines, "Exported"])
    count = 8997 if cells else len(table)
    assert observed(text, tmp_path, range=cells) == sorted(("u", *row) for row in table[:count].tolist())
    with pytest.raises(ks.InputError, match="line 7002: 'many'"):
        observed(text.replace(lines[7000], delimiter.join(["1", "1", "many"])), tmp_path)

"""Tables, pictures and other runs as initial data. All files are made up here."""

import tracemalloc

import firedrake as fd
import imagecodecs
import numpy as np
import openpyxl
import pytest
import tifffile
from PIL import Image
from support import points, run_case, square, values

import ks_firedrake as ks

MODEL = ks.Model({"u": ks.Species()})
GRID = np.array([[0, 0.2, 0.4], [0.6, 0.8, 1]])


def started(data, mesh, scheme=ks.VertexScheme, **options):
    return ks.Simulation(scheme(MODEL, mesh), {"u": data}, 1, **options)


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


def as_picture(path, **options):
    simulation = started(
        ks.Measured(path, **options), ks.box_mesh([0, 0], [3, 2], [3, 2], "boxes"), ks.DGScheme
    )
    x, y = points(simulation).astype(int)
    picture = np.zeros((2, 3))
    picture[1 - y, x] = values(simulation)
    return picture, simulation.notes


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        " ,X0,X1,X2\n1,0,0.2,0.4\n2,0.6,0.8,1\n",
        ",0,1,2\n0,0,0.2,0.4\n1,0.6,0.8,1\n",
        '"V1" "V2" "V3"\n"1" 0 0.2 0.4\n"2" 0.6 0.8 1\n',
        ",1,2,3\nA,0,0.2,0.4\nB,0.6,0.8,1\n",
        "sep=;\n0;0,2;0,4\n0,6;0,8;1\n",
        "Plate 7\n,,,\n,0,0.2,0.4\n,0.6,0.8,1\n",
        "y,x,density\n" + "".join(f"{1.5 - i},{j + 0.5},{GRID[i, j]}\n" for i in (0, 1) for j in (2, 0, 1)),
    ],
)
def test_headers_row_numbers_and_coordinates(text, tmp_path):
    np.testing.assert_allclose(as_picture(written(tmp_path / "a.csv", text))[0], GRID, atol=1e-14)


def test_a_workbook(tmp_path):
    rows = [["Plate"], ["a", "b", "c"], *GRID.tolist()]
    np.testing.assert_allclose(as_picture(workbook(tmp_path / "a.xlsx", day=rows))[0], GRID)
    both = workbook(tmp_path / "b.xlsx", first=[[1]], second=rows)
    with pytest.raises(ks.InputError, match='sheet = "first"'):
        as_picture(both)
    np.testing.assert_allclose(as_picture(both, sheet="second")[0], GRID)


def test_a_run_says_what_it_read(tmp_path):
    _, notes = as_picture(written(tmp_path / "a.csv", "0,0.2,0.4,\n0.6,0.8,1,\n"))
    assert notes[0] == "initial.u: a.csv: read 3 × 2 values from 0 to 1; the mass is 3."
    assert "last column is empty" in notes[1]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("x,density\n1,2\n3,6\n", {}),
        ("Distance (µm),Cells\n1,2\n2,4\n3,6\n", {}),
        (
            "\ufeffWell;Position;Time;Density\nA;1;5;2\nA;3;5;5\nB;3;5;7\nB;2;5;\nA;1;6;9\n",
            {"x": "position", "t": "Time", "u": "Density"},
        ),
        ("9,2,1\n9,6,3\n", {"x": 3, "u": 2}),
    ],
)
def test_a_profile_is_constant_beyond_its_points(text, columns, tmp_path):
    simulation = started(
        ks.Measured(written(tmp_path / "a.csv", text), columns=columns), ks.box_mesh(0, 4, 8), start=5
    )
    np.testing.assert_allclose(values(simulation), np.clip(2 * points(simulation)[0], 2, 6), rtol=1e-14)


def test_scattered_points(tmp_path):
    x, y = np.hstack([[[0, 0, 1, 1], [0, 1, 0, 1]], np.random.default_rng(0).random((2, 9))])
    np.savetxt(tmp_path / "a.csv", np.c_[x, y, x + 2 * y], delimiter=",", header="x,y,u", comments="")
    simulation = started(ks.Measured(tmp_path / "a.csv"), ks.box_mesh([0, 0], [1, 1], 8))
    np.testing.assert_allclose(values(simulation), [1, 2] @ points(simulation), atol=1e-14)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("x,y,a,b\n0,0,1,2\n", {}, r'columns = \{ u = "a" \}'),
        ("x,y,S.D.,mean,SEM\n0,0,1,2,3\n", {}, r'columns = \{ u = "mean" \}'),
        ("px,py,n\n0,0,1\n1,0,1\n0,1,1\n1,1,1\n", {}, r"columns = \{ x = 1, y = 2, u = 3 \}"),
        (",5,7,9\n0.3,1,1,1\n0.8,1,1,1\n", {}, "row_labels = true"),
        ("x,y,u\n0,0,1\n", {"columns": {"u": "Densty"}}, "columns.u: unknown column 'Densty'"),
        ("x,y,t,u\n0,0,2,1\n", {}, "no rows at the start, t = 0. Set time.start"),
        ("x,y,u\n100,0,1\n200,0,1\n", {}, "same units"),
        ("x,y,u\n0,0,many\n", {}, "line 2: 'many' is not a number"),
        ("1,1,-0.002\n1,1,1\n", {}, "clip = true"),
    ],
)
def test_what_is_ambiguous_names_the_key_that_settles_it(text, options, message, tmp_path):
    with pytest.raises(ks.InputError, match=message):
        as_picture(written(tmp_path / "a.csv", text), **options)


def test_clip(tmp_path):
    picture, _ = as_picture(written(tmp_path / "a.csv", "-0.002,0.2,0.4\n0.6,0.8,1\n"), clip=True)
    np.testing.assert_allclose(picture, GRID)


def whole(depth, kind):
    return np.round(GRID * (2**depth - 1)).astype(kind)


FINE = np.array([[0, 1, 2], [30_000, 30_001, 65_535]], dtype=np.uint16)
GREEN = np.stack([0 * FINE, FINE, 0 * FINE + 7], axis=-1)
PICTURES = {
    "white is zero.tif": (
        lambda path: tifffile.imwrite(path, ~FINE, photometric="miniswhite"),
        {},
        FINE / 65535,
    ),
    "32 bits.tif": (lambda path: tifffile.imwrite(path, whole(32, np.uint32), compression="lzw"), {}, GRID),
    "turned.tif": (
        lambda path: Image.fromarray(np.rot90(FINE).copy()).save(path, tiffinfo={274: 6}),
        {},
        FINE / 65535,
    ),
    "16 bits.png": (
        lambda path: path.write_bytes(imagecodecs.png_encode(GREEN)),
        {"channel": "green"},
        FINE / 65535,
    ),
    "colour.tif": (
        lambda path: tifffile.imwrite(path, GREEN, photometric="rgb"),
        {"channel": "green"},
        FINE / 65535,
    ),
    "stack.tif": (
        lambda path: tifffile.imwrite(path, np.array([0 * FINE, FINE]), photometric="minisblack"),
        {"page": 2},
        FINE / 65535,
    ),
    "channels.tif": (
        lambda path: tifffile.imwrite(
            path, np.array([0 * FINE, FINE]), imagej=True, metadata={"axes": "CYX"}
        ),
        {"channel": 2},
        FINE / 65535,
    ),
}


@pytest.mark.parametrize("name", PICTURES)
def test_pictures_at_full_depth(name, tmp_path):
    write, options, expected = PICTURES[name]
    write(tmp_path / name)
    np.testing.assert_allclose(as_picture(tmp_path / name, **options)[0], expected, atol=1e-9)
    for key in options:
        with pytest.raises(ks.InputError, match=f"{key} = "):
            as_picture(tmp_path / name)


def test_twelve_bits(tmp_path):
    """Two pixels, white and black, are packed into three bytes."""
    tifffile.imwrite(tmp_path / "a.tif", np.array([[0xFF, 0xF0, 0]], dtype=np.uint8), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["ImageWidth"].overwrite(2)
        file.pages[0].tags["BitsPerSample"].overwrite(12)
    assert as_picture(tmp_path / "a.tif")[0][0] == pytest.approx([1, 0.5, 0])


def test_a_stack_fills_a_box(tmp_path):
    pages = [Image.fromarray(np.full((2, 2), level, dtype=np.uint8)) for level in (0, 255)]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    simulation = started(ks.Measured(tmp_path / "a.tif"), ks.box_mesh([0] * 3, [1] * 3, 2), ks.DGScheme)
    np.testing.assert_allclose(values(simulation), points(simulation)[2] > 0.5, atol=1e-14)


@pytest.mark.parametrize("scheme", [ks.DGScheme, ks.VertexScheme])
@pytest.mark.parametrize("cells", [[4, 3], [20, 15], [36, 27]])
def test_single_cells_in_a_fine_picture_keep_their_mass_and_place(scheme, cells, tmp_path):
    picture = np.zeros((300, 400), dtype=np.uint8)
    picture[np.random.default_rng(0).integers(0, 100, 40), np.random.default_rng(1).integers(0, 400, 40)] = (
        255
    )
    Image.fromarray(picture).save(tmp_path / "a.png")
    simulation = started(ks.Measured(tmp_path / "a.png"), ks.box_mesh([0, 0], [4, 3], cells), scheme)
    assert simulation.diagnostics["u_mass"] == pytest.approx(12 * picture.mean() / 255, rel=1e-12)
    assert not values(simulation)[points(simulation)[1] < 1.4].any() and values(simulation).min() == 0


def test_a_fine_uniform_grid_stays_uniform_on_a_disk(tmp_path):
    np.save(tmp_path / "a.npy", np.full((200, 200), 7.0))
    assert np.all(values(started(ks.Measured(tmp_path / "a.npy"), ks.disk_mesh(1, 10))) == 7)


@pytest.mark.parametrize(
    ("scheme", "mesh"),
    [
        (ks.VertexScheme, 20),
        (ks.DGScheme, 10),
        (ks.VertexScheme, 7),
        (ks.VertexScheme, 50),
        (ks.DGScheme, 33),
    ],
)
def test_another_runs_field_keeps_its_mass_and_bounds(scheme, mesh):
    first, rows = run_case("one-bulge", mesh__cells=20)
    row = started(first.fields["u"], square(mesh), scheme).diagnostics
    assert row["u_mass"] == pytest.approx(rows[-1]["u_mass"], rel=1e-12)
    assert rows[-1]["u_min"] <= row["u_min"] and rows[-1]["u_max"] / 20 < row["u_max"] <= rows[-1]["u_max"]


def test_the_mass_of_a_vertex_field_is_the_schemes_and_not_firedrakes():
    corner = started(lambda x, y: 100.0 * (x + y == 0), fd.UnitSquareMesh(2, 2))
    assert fd.assemble(corner.fields["u"] * fd.dx) == pytest.approx(100 / 24)
    assert corner.integral("u") == corner.volumes("u") @ values(corner) == pytest.approx(100 / 16)
    moved = started(corner.fields["u"], ks.box_mesh([0, 0], [1, 1], 6), ks.DGScheme)
    assert moved.diagnostics["u_mass"] == pytest.approx(100 / 16, rel=1e-12)


def test_a_case_starts_from_an_earlier_run(cli):
    cli("run", "radial-collapse", "-o", "first", "--no-plots", time__stop_at_density=1e6, output__frames=1)
    simulation = ks.load_case("radial-collapse", ["initial.u.run=first", "mesh.cells=7"]).simulation()
    assert simulation.diagnostics["u_mass"] == pytest.approx(
        ks.load_run("first").diagnostics["u_mass"][-1], rel=1e-10
    )
    assert "lives on a 1D mesh" in cli("check", "one-bulge", initial__u__run="first", status=2).err


STORED = np.array([[0, 51, 102], [153, 204, 255]], dtype=np.uint8)
HEAT = np.array([np.full(256, 65535), np.arange(256) * 257, np.zeros(256)], dtype=np.uint16)


def as_imagej(values, described="", **options):
    description = f"ImageJ=1.54f\n{described}"
    return lambda path: tifffile.imwrite(path, values, description=description, metadata=None, **options)


def with_palette(path):
    picture = Image.fromarray(STORED)
    picture.putpalette((HEAT.T // 257).astype(np.uint8).ravel())
    picture.save(path)


def time_series(path):
    tifffile.imwrite(path, np.array([0 * STORED, STORED]), imagej=True, metadata={"axes": "TYX"})


def separate_images(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(0 * STORED)
        file.write(STORED)


MICROSCOPY = {
    "inverted float.tif": (as_imagej(GRID.astype("f4"), photometric="miniswhite"), {}, GRID, "inverted LUT"),
    "inverted mask.tif": (as_imagej(STORED, photometric="miniswhite"), {}, GRID, "inverted LUT"),
    "lut.tif": (as_imagej(STORED, photometric="palette", colormap=HEAT), {}, GRID, "colour LUT"),
    "lut.png": (with_palette, {"channel": "index"}, GRID, "divided by 255"),
    "palette.tif": (
        lambda path: tifffile.imwrite(path, STORED, colormap=HEAT),
        {"channel": "index"},
        GRID,
        "colour LUT",
    ),
    "signed.tif": (
        as_imagej(STORED.astype("u2") + 32768, "cf=0\nc0=-32768.0\nc1=1.0\n"),
        {},
        STORED / 65535,
        "signed",
    ),
    "calibrated.tif": (as_imagej(STORED, "cf=0\nc0=2.0\nc1=0.5\nvunit=nM\n"), {}, 2 + STORED / 2, "in nM"),
    "series.tif": (time_series, {"page": 2}, GRID, "page 2 of 2"),
    "one block.tif": (
        lambda path: tifffile.imwrite(
            path, np.array([0 * STORED, STORED]), imagej=True, truncate=True, metadata={"axes": "ZYX"}
        ),
        {"page": 2},
        GRID,
        "page 2 of 2",
    ),
    "numpy mask.tif": (lambda path: tifffile.imwrite(path, GRID > 0.3), {}, GRID > 0.3, "True is read as 1"),
    "fax.tif": (
        lambda path: tifffile.imwrite(path, GRID > 0.3, photometric="miniswhite", software="a scanner"),
        {},
        GRID < 0.3,
        "white as 0",
    ),
    "wells.ome.tif": (separate_images, {"page": 2}, GRID, "page 2 of 2"),
    "threshold.tif": (
        as_imagej(np.where(GRID, GRID, np.nan).astype("f4")),
        {"missing": 0},
        GRID,
        "missing: 1 of",
    ),
    "pixels.tif": (
        as_imagej(STORED, "unit=\\u00B5m\n", resolution=(0.5, 1)),
        {},
        GRID,
        "is 2 × 1 µm in the file; its 6 × 2 µm are stretched over the mesh's 3 × 2",
    ),
}


@pytest.mark.parametrize("name", MICROSCOPY)
def test_what_microscopy_programs_record(name, tmp_path):
    write, options, expected, words = MICROSCOPY[name]
    write(tmp_path / name)
    picture, notes = as_picture(tmp_path / name, **options)
    np.testing.assert_allclose(picture, expected, rtol=1e-7)
    assert words in " ".join(notes)
    for key in options:
        with pytest.raises(ks.InputError, match=f"{key} = "):
            as_picture(tmp_path / name)


def test_a_cameras_preview_is_left_out(tmp_path):
    photo, preview = Image.new("L", (24, 16), 128), Image.new("L", (6, 4), 0)
    photo.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[preview])
    np.testing.assert_allclose(as_picture(tmp_path / "a.jpg")[0], 128 / 255)


@pytest.mark.parametrize("compression", [None, "lzw", "jpeg"])
def test_ycbcr_is_read_as_the_colour_that_it_shows(compression, tmp_path):
    colour = Image.new("RGB", (16, 16), (200, 30, 90))
    if compression == "jpeg":
        tifffile.imwrite(tmp_path / "a.tif", np.asarray(colour), compression=compression)
    else:
        stored = np.asarray(colour.convert("YCbCr"))
        tifffile.imwrite(tmp_path / "a.tif", stored, photometric="ycbcr", compression=compression)
    found = [as_picture(tmp_path / "a.tif", channel=name)[0].mean() for name in ("red", "green", "blue")]
    np.testing.assert_allclose(255 * np.array(found), [200, 30, 90], atol=2.5)


def test_separate_images_are_no_layers(tmp_path):
    separate_images(tmp_path / "a.ome.tif")
    with pytest.raises(ks.InputError, match=r"2 separate images.*page = 1"):
        started(ks.Measured(tmp_path / "a.ome.tif"), ks.box_mesh([0] * 3, [1] * 3, 2))


def test_times_are_no_layers(tmp_path):
    box = ks.box_mesh([0] * 3, [1] * 3, 2)
    time_series(tmp_path / "a.tif")
    with pytest.raises(ks.InputError, match="series of 2 times"):
        started(ks.Measured(tmp_path / "a.tif"), box)
    stacks = np.arange(6, dtype="f4").reshape(3, 2, 1, 1) + np.zeros((2, 2), "f4")
    tifffile.imwrite(tmp_path / "b.tif", stacks, imagej=True, metadata={"axes": "TZYX"})
    assert started(ks.Measured(tmp_path / "b.tif", page=2), box).diagnostics["u_mass"] == pytest.approx(2.5)


def test_an_ome_stack_in_two_files(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in (0, 1)
    )
    for z in (0, 1):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="2" SizeY="2" SizeZ="2" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            tmp_path / f"{z}.ome.tif", np.full((2, 2), 255, "u1"), description=description, metadata=None
        )
    simulation = started(ks.Measured(tmp_path / "0.ome.tif"), ks.box_mesh([0] * 3, [1] * 3, 2))
    assert simulation.diagnostics["u_mass"] == pytest.approx(1)
    (tmp_path / "1.ome.tif").unlink()
    with pytest.raises(ks.InputError, match="needs all its files"):
        ks.Measured(tmp_path / "0.ome.tif")


def peak_memory(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_reading_takes_the_memory_of_what_is_used(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((100, 200, 200), "u2"))
    assert peak_memory(lambda: ks.Measured(tmp_path / "a.tif", page=7)) < 5 * 8 * 200**2
    assert peak_memory(lambda: ks.Measured(written(tmp_path / "a.csv", "x,u\n0,5\n1,5\n"))) < 5e6


def test_a_picture_that_is_too_large_is_refused_before_it_is_decoded(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((2, 2), "u1"), metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(20_000)
    (tmp_path / "a.pgm").write_bytes(b"P5 14000 14000 255 ")
    for name in ("a.tif", "a.pgm"):
        with pytest.raises(ks.InputError, match=r"too large.*180 million"):
            ks.Measured(tmp_path / name)

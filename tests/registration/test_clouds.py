import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from plyfile import PlyData, PlyElement
from pypcd4 import Encoding, PointCloud

from re_dist import InputError
from re_dist.io.formats.part import Selection
from re_dist.registration.clouds import load_cloud
from re_dist.registration.pairs import read_pairs
from re_dist.registration.start import load_start

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("flags")]

# Sixteenths are exact in float32 and in short decimals.
POINTS = np.random.default_rng(0).integers(-900, 900, (40, 3)) / 16


def ply(text=False, order="<", faces_first=False, vertex_list=False):
    fields = [("red", "u1"), ("x", "f4"), ("y", "f8"), ("z", "f4"), ("nx", "f4")]
    vertices = np.ones(len(POINTS), fields + [("seen", "i4", 2)] * vertex_list)
    vertices["x"], vertices["y"], vertices["z"] = POINTS.T
    faces = np.array([([0, 1, 2],), ([1, 2, 3],)], [("vertex_indices", "i4", 3)])
    elements = [PlyElement.describe(vertices, "vertex"), PlyElement.describe(faces, "face")]
    stream = io.BytesIO()
    PlyData(elements[:: -1 if faces_first else 1], text, order, ["a scan"]).write(stream)
    return stream.getvalue()


def pcd(encoding):
    rows = np.insert(np.c_[np.ones(len(POINTS)), POINTS], 5, np.nan, axis=0)
    stream = io.BytesIO()
    cloud = PointCloud.from_points(rows, ("intensity", "x", "y", "z"), [np.float32] * 4)
    cloud.save(stream, encoding)
    return stream.getvalue()


def npy(values):
    stream = io.BytesIO()
    np.save(stream, values)
    return stream.getvalue()


def text(row="{x} {y} {z}", head=""):
    rows = (row.format(x=x, y=y, z=z, i=i, id=1001 + 3 * i) for i, (x, y, z) in enumerate(POINTS))
    return (head + "\n".join(rows) + "\n").encode()


OLD_PCD = "VERSION .5\nFIELDS x y z\nSIZE 4 4 4\nTYPE F F F\nWIDTH 8\nHEIGHT 5\nDATA ascii\n"
FILES = {
    "ascii.ply": ply(text=True),
    "windows.ply": ply(text=True).replace(b"\n", b"\r\n").replace(b"a scan", "größe".encode()),
    "little.PLY": ply(),
    "big.ply": ply(order=">"),
    "faces-first.ply": ply(faces_first=True),
    "faces-first-ascii.ply": ply(text=True, faces_first=True),
    "lists.ply": ply(vertex_list=True),
    "ply-with-no-extension": ply(),
    "ascii.pcd": pcd(Encoding.ASCII),
    "binary.pcd": pcd(Encoding.BINARY),
    "compressed.pcd": pcd(Encoding.BINARY_COMPRESSED),
    "old.pcd": text("{x}\t{y}  {z} ", OLD_PCD),
    "plain.npy": npy(POINTS),
    "fortran.npy": npy(np.asfortranarray(np.c_[POINTS, POINTS], ">f4")),
    "image.npy": npy(POINTS.reshape(5, 8, 3)),
    "records.npy": npy(np.rec.fromarrays(POINTS.T[::-1], names="z,y,x")),
    "plain.xyz": text(),
    "packed.xyz.gz": gzip.compress(text(), mtime=0),
    "count.pts": text("{x} {y} {z} {i} 255 0 0", "40\n"),
    "empty-readings.xyz": text("{x} {y} {z}\nnan nan nan\n0 0 0"),
    "labels.xyz": text("P{i} {x} {y} {z} wall"),
    "order.csv": text("{i},{z},{y},{x},0.5", "n,Z,Y,X,x_normal\n"),
    "pandas.csv": text("{i},{x},{y},{z}", ",0,1,2\n"),
    "cloudcompare.asc": text("{x} {y} {z} 7", "//X Y Z Intensity\n"),
    "paraview.csv": text("0.5,{x},{y},{z}", '"heat","Points:X","Points:Y","Points:Z"\n'),
    "survey.csv": text("{id},{y},{x},{z}", "Point,Northing (m),Easting (m),Elevation (m)\n"),
    "excel.csv": text("{x};{y};{z}", "Scan 4;;\n\nx;y;z\n")
    .decode()
    .replace(".", ",")
    .encode("utf-16"),
}


@pytest.fixture
def read(tmp_path):
    def read(name, content, **selection):
        (tmp_path / name).write_bytes(content)
        return load_cloud(tmp_path / name, "source", Selection(**selection)).points

    return read


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_points(read, name):
    np.testing.assert_array_equal(read(name, FILES[name]), POINTS)


def test_a_data_frame_is_read_by_its_column_names():
    frame = pd.DataFrame(POINTS[:, ::-1], columns=list("zyx")).assign(name="a")
    np.testing.assert_array_equal(load_cloud(frame, "source", Selection()).points, POINTS)


@pytest.mark.parametrize("row", ["{i} {x} {y} {z}", "{id} {x} {y} {z} 9", "2 {x} {y} {z}"])
def test_a_leading_column_of_ids_is_never_taken_for_x(read, row):
    with pytest.raises(InputError, match="pass --column 2,3,4"):
        read("a.xyz", text(row))
    np.testing.assert_array_equal(read("a.xyz", text(row), column="2,3,4"), POINTS)


def test_columns_with_unknown_names_must_be_chosen(read):
    content = text("0.5,{x},{y},{z}", "time,a,b,c\n")
    with pytest.raises(InputError, match=r"none named x, y and z.*--column"):
        read("a.csv", content)
    np.testing.assert_array_equal(read("a.csv", content, column="a,b,c"), POINTS)


HUGE = b"999999999999"
REFUSED = {
    "empty.xyz": (b"", "is empty"),
    "flat.xyz": (text("{x} {y}"), "three columns"),
    "word.xyz": (text() + b"1 oops 3\n", "line 41"),
    "short.xyz": (text() + b"1 2\n", "line 41"),
    "cut.txt": (text(head="50\n"), "count of 50"),
    "two.xyz": (b"1 2 3.5\n4 5 6.5\nnan 0 0\n", "2 usable points"),
    "same.xyz": (b"1.5 2 3\n" * 9, "are the same"),
    "mesh.obj": (text("v {x} {y} {z}"), "is not read"),
    "rows.npy": (npy(POINTS.T), "transpose"),
    "complex.npy": (npy(POINTS * 1j), "real numbers"),
    "pickle.npy": (npy(POINTS.astype(object)), "pickled"),
    "far.npy": (npy(POINTS * 1e200), "beyond"),
    "text.ply": (text(), "no end to its header"),
    "no-z.ply": (ply().replace(b"float z", b"float w"), "no x, y and z"),
    "huge.ply": (ply().replace(b"vertex 40", b"vertex " + HUGE), "header claims"),
    "huge-faces.ply": (ply(faces_first=True).replace(b"face 2", b"face " + HUGE), "header claims"),
    "faces-as-points.ply": (ply(text=True).replace(b"vertex 40", b"vertex 41"), "line 53"),
    "huge.pcd": (FILES["compressed.pcd"].replace(b" 41\n", b" " + HUGE + b"\n"), "header claims"),
    "wide.pcd": (FILES["binary.pcd"].replace(b"COUNT 1", b"COUNT " + HUGE), "the limit"),
    "cut.pcd": (FILES["binary.pcd"][:-16], "header claims"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_bad_file_is_refused_by_name_and_cause(read, name):
    content, cause = REFUSED[name]
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        read(name, content)


def test_a_missing_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "plyfile", None)
    with pytest.raises(InputError, match=r"pip install .*clouds"):
        read("a.ply", FILES["big.ply"])


def test_points_after_a_long_list_are_found(read):
    vertices = np.rec.fromarrays(POINTS.T, names="x,y,z")
    face = np.array([(range(70),)], [("vertex_indices", "i4", 70)])
    elements = [PlyElement.describe(face, "face"), PlyElement.describe(vertices, "vertex")]
    PlyData(elements).write(stream := io.BytesIO())
    np.testing.assert_array_equal(read("a.ply", stream.getvalue()), POINTS)


def damaged(content, rng):
    """Bytes that are flipped, dropped, repeated or made digits, most often in the header."""
    for _ in range(60):
        at = int(len(content) * rng.random() ** 2)
        patch = [rng.bytes(1), b"", content[at : at + 30], b"9" * rng.integers(1, 22), b"-", b"\n"]
        yield content[:at] + patch[rng.integers(len(patch))] + content[at + rng.integers(3) :]


@pytest.mark.parametrize("name", FILES)
def test_a_corrupted_file_gives_points_or_one_clear_line(read, name, recwarn):
    for content in damaged(FILES[name], np.random.default_rng(list(name.encode()))):
        try:
            points = read(name, content)
        except InputError as error:
            assert name in str(error) and "\n" not in str(error)
        else:
            assert points.shape[1] == 3 and np.isfinite(points).all()
    assert {warning.category for warning in recwarn} <= {UserWarning}


@pytest.mark.parametrize("name", [n for n in FILES if n.lower()[-3:] in ("ply", "pcd", "npy")])
def test_a_cut_file_is_refused_unless_all_its_points_are_there(read, name):
    for end in np.random.default_rng(0).integers(len(FILES[name]), size=40):
        try:
            points = read(name, FILES[name][:end])
        except InputError as error:
            assert name in str(error)
        else:
            np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize(
    ("reader", "content"),
    [
        (read_pairs, b'source,target,init\na.ply,"b c.ply",\nd.xyz,e.xyz,f.txt\n'),
        (load_start, b"1 0 0 0.5\n0 1 0 2\n0 0 1 3\n0 0 0 1\n"),
    ],
)
def test_a_damaged_list_or_pose_raises_nothing_but_input_errors(tmp_path, reader, content):
    cuts = [content[:end] for end in range(len(content))]
    refused = 0
    for variant in [*cuts, *damaged(content, np.random.default_rng(0))]:
        (tmp_path / "a.txt").write_bytes(variant)
        try:
            reader(str(tmp_path / "a.txt"))
        except InputError:
            refused += 1
    assert refused

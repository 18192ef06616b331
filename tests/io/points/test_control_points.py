import numpy as np
import pyproj
import pytest

from tilereg.errors import InputError
from tilereg.io.points import control_points
from tilereg.io.points.control_points import Frame, read_control_points

HEADER = "reference_col,reference_row,moving_col,moving_row\n"
BARE = "10.5,20,30.25,40\n1500.5,60,70,80.125\n"
CLEAN = HEADER + BARE
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
VALUES = [[10.5, 20, 30.25, 40], [1500.5, 60, 70, 80.125]]


@pytest.fixture
def read(tmp_path):
    def saved(content):
        path = tmp_path / "points.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_control_points(path)

    return saved


SAVED_FORMS = {
    "clean": CLEAN,
    "bare": BARE,
    "comments": "# 1, 2, 3\n" + CLEAN + "#5,6,7,8\n",
    "bare, spaces, decimal commas": BARE.replace(",", "  ").replace(".", ","),
    "bare under a title": "Points for scene 12\n" + BARE,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "legacy code page": ("Points de contrôle\n" + CLEAN).encode("cp1252"),
    "crlf and empty rows": CLEAN.replace("\n", "\r\n,,,\r\n\r\n"),
    "semicolons": "sep=;\n" + EUROPEAN,
    "thousands": EUROPEAN.replace("1500", "1.500"),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.split()),
    "names as typed": "Reference Col (px), REFERENCE ROW, mov_column, Moving-Row\n" + BARE,
    "other order": "id,mov_col,mov_row,ref_col,ref_row,note\nA,30.25,40,10.5,20,pier\n"
    "B,70,80.125,1500.5,60\n",
    "totals row": "name,"
    + HEADER
    + "Total station 1,10.5,20,30.25,40\nB,1500.5,60,70,80.125\nTotal:,1511,80,100.25,120\n",
    "totals in a coordinate's place": CLEAN + "\nSumme,80,100.25,120.125\nMean,40,50,60\n",
    "totals with a remark": CLEAN + "Total: 2 points,,,\nMean (px),50,50,60\n",
    "quoted line breaks": '"point\nname","reference\ncol",reference_row,moving_col,moving_row\n'
    '"pier, ""north""\n\n# 1,2,3,4",10.5,20,30.25,40\n5" pipe,1500.5,60,70,80.125\n',
    "tiepoints": HEADER[:-1] + ",map_x,map_y,status\n10.5,20,30.25,40,5,6,kept\n1,2,,,5,6,no_data\n"
    "1500.5,60,70,80.125,7,8,kept",
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_every_saved_form_gives_the_same_points(read, form):
    points = read(SAVED_FORMS[form])
    assert np.c_[points.reference, points.moving].tolist() == VALUES
    assert (points.reference_frame, points.moving_frame) == (Frame.PIXEL, Frame.PIXEL)


def test_a_last_row_of_sums_needs_no_label(read, caplog):
    assert read(CLEAN + "5,6,7,8\n1516,86,107,128\n").lines.tolist() == [2, 3, 4]
    assert "line 5 holds the sums" in caplog.text
    assert read(CLEAN + "5,6,7,8\n1516,86,109,128\n").lines.tolist() == [2, 3, 4, 5]


@pytest.mark.parametrize("source", ["pixelX,pixelY", "sourceX,sourceY"])
def test_qgis_files_give_their_crs_and_their_enabled_points(read, source):
    crs = pyproj.CRS(32631)
    rows = "4e5,5100000,1.5,-2,1,0,0,0\n1,2,3,-4,0,0,0,0\n400010,5100020,5,-6,1,0,0,0\n"
    points = read(f"#CRS: {crs.to_wkt()}\nmapX,mapY,{source},enable,dX,dY,residual\n{rows}")
    assert pyproj.CRS(points.crs) == crs
    assert points.lines.tolist() == [3, 5]
    assert np.c_[points.reference, points.moving].tolist() == [[4e5, 51e5, 1.5, -2], [400010, 5100020, 5, -6]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no control points"),
        ("x1,y1,x2,y2\n" + BARE, "line 1: expected the columns"),
        ("x1 y1 x2 y2\n" + BARE.replace(",", " "), "line 1: expected the columns"),
        ("1,2,3,4O\n" + BARE, "line 1: expected the columns"),
        ("1,2,3,4,5\n", "line 1: expected the columns"),
        (CLEAN + "1,2,3\n", "line 4: a coordinate is missing"),
        (CLEAN + "#N/A,2,3,4\n", "line 4: '#N/A' is not a number"),
        ("#REF!,2,3,4\n" + BARE, "line 1: expected the columns"),
        ("ref_col,ref_row,mov_col\n1,2,3\n", "line 1: expected the columns"),
        (CLEAN + "1,2,3,nan\n", "line 4: 'nan' is not a number"),
        (CLEAN + "1,2,3,1e999\n", "line 4: '1e999' is not a number"),
        (CLEAN + "1,5,2,5,3,5,4,5\n", "line 4: 8 values for 4 columns. Decimal commas"),
        (EUROPEAN + "1.5;2;3;4\n", "line 4: '1.5' is not a number with ','"),
        (HEADER.replace(",", "\t") + "1,234\t5\t6\t7\n", "line 2: in '1,234', ',' could mark"),
        (HEADER.replace(",", ";") + "1.234;5;6;7\n", "line 2: in '1.234', '.' could mark"),
        ("name," + HEADER + '"a\nb",1,2,3,4\nc,1,2,3\n', "line 4: a coordinate is missing"),
        ("name," + HEADER + '"a,1,2,3,4\nb,1,2,3,4\n', "line 2: a quotation mark opens"),
        ("ref_col," + CLEAN, "line 1: two columns"),
        ("#CRS: somewhere\n" + CLEAN, "line 1: 'somewhere' is not a CRS"),
        ("mapX,mapY,pixelX,pixelY,enable\n1,2,3,4,perhaps", "line 2: enable must be"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(read, content, message):
    with pytest.raises(InputError, match=rf"points\.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("limit", "message"), [("LIMIT_POINTS", "more than 1 "), ("LIMIT_BYTES", "too large")]
)
def test_limits(read, monkeypatch, limit, message):
    monkeypatch.setattr(control_points, limit, 1)
    with pytest.raises(InputError, match=message):
        read(CLEAN)

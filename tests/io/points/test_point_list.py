import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilereg import InputError
from tilereg.io.config_file import read_config
from tilereg.io.points.point_list import format_points, parse_points

coordinates = st.floats(-1e6, 1e6)


@given(st.lists(st.tuples(coordinates, coordinates)))
def test_what_is_written_reads_back(points):
    points = np.reshape(points, (-1, 2))
    np.testing.assert_allclose(parse_points(format_points(points), "input"), points, atol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2",
        "1.5,-2",
        "1.5, -2",
        "\n 1.5\t-2 \n\n",
        "1,5;-2",
        "1,5 -2,0",
        "col,row\n1.5,-2",
        '"1.5","-2" # note',
    ],
)
def test_lines_as_people_write_them(text):
    assert parse_points(text, "input").tolist() == [[1.5, -2]]


@pytest.mark.parametrize("text", ["1 2\n3", "1 2\n3 4 5", "1 2\nx y", "\n1,5,2,5"])
def test_a_bad_line_is_named(text):
    with pytest.raises(InputError, match="input, line 2"):
        parse_points(text, "input")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_settings_file_as_people_save_it(tmp_path, encoding):
    (tmp_path / "a.toml").write_bytes("# réglages\r\nMax-Shift = 300\r\n".encode(encoding))
    assert read_config(tmp_path / "a.toml") == {"max_shift": 300}

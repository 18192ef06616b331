import os
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tilereg.io.times import scene_time, time_in_text

JOB = Path("/jobs/run_20300101")


@pytest.mark.parametrize(
    ("location", "expected", "source"),
    [
        ("in/S1A_IW_GRDH_1SDV_20240311T051122_20240311T051147_052923_0667F1.SAFE", "03-11T05:11:22", "name"),
        ("in/LC08_L2SP_028030_20240311_20240824_02_T1_SR_B4.TIF", "03-11", "name"),
        ("in/LC80280302024071LGN00_B4.TIF", "03-11", "name"),
        ("in/HLS.S30.T10SEG.2024071T185919.v2.0.B04.tif", "03-11T18:59:19", "name"),
        ("in/MOD09GA.A2024071.h08v05.061.2024073031518.hdf", "03-11", "name"),
        ("in/IMG_PHR1A_P_202403111034567_SEN.JP2", "03-11T10:34:56", "name"),
        ("in/24MAR11103456-P2AS-058_01_P001.TIF", "03-11T10:34:56", "name"),
        ("in/Sigma0_VV_slv1_11Mar2024.img", "03-11", "name"),
        ("in/site.v2.20240311", "03-11", "name"),
        ("in/2024.03.11.vv.tif", "03-11", "name"),
        ("in/11.03.2024.tif", "03-11", "name"),
        ("in/2024_03_11_0042.tif", "03-11", "name"),
        ("in/2024-03-11T05-11-22Z.tif", "03-11T05:11:22", "name"),
        ("in/20241399_20240311.tif", "03-11", "name"),
        ("copied_20250101/S1A_20240311T051122.SAFE/measurement/vv.tiff", "03-11T05:11:22", "folder"),
        ("in/2024/3/11/0/B04.jp2", "03-11", "folder"),
        ("http://127.0.0.1/2024/03/11/B04.tif?expires=2031-01-01", "03-11", "folder"),
    ],
)
def test_dates_as_archives_write_them(location, expected, source):
    found = scene_time(location if "://" in location else str(JOB / location), {}, JOB)
    assert (found.time, found.source) == (
        datetime.fromisoformat(f"2024-{expected}").replace(tzinfo=UTC),
        source,
    )


@pytest.mark.parametrize(
    "tags",
    [
        {"ACQUISITION_START_TIME": "2024-03-11T05:11:22.000000"},
        {"NC_GLOBAL#time_coverage_start": "2024-03-11T07:11:22+02:00"},
        {"first_line_time": "11-MAR-2024 05:11:22.000000", "datetime": "never"},
    ],
)
def test_metadata_outranks_the_name(tags):
    found = scene_time("/in/exported_20250101.tif", tags, JOB)
    assert (found.time, found.source) == (datetime(2024, 3, 11, 5, 11, 22, tzinfo=UTC), "metadata")


def test_the_jobs_own_folder_dates_nothing_and_the_files_time_is_the_last_resort(tmp_path):
    path = tmp_path / "run_20300101" / "orbit_2004017.tif"
    path.parent.mkdir()
    path.touch()
    os.utime(path, (86400, 86400))
    found = scene_time(str(path), {}, path.parent)
    assert (found.time, found.source) == (datetime(1970, 1, 2, tzinfo=UTC), "file")


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.datetimes(datetime(1972, 1, 1), datetime(2099, 1, 1)),
    st.sampled_from(
        ["%Y%m%dT%H%M%S", "%Y%m%d%H%M%S", "%Y-%m-%d_%H.%M.%S", "%Y.%m.%d.%H%M%S", "A.%Y%jT%H%M%S"]
    ),
)
def test_what_strftime_writes_is_read_back(time, form):
    assert time_in_text(f"x_{time:{form}}_y.tif") == time.replace(microsecond=0, tzinfo=UTC)

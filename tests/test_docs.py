"""The manual's examples run, its links lead somewhere, and its reference is the code's."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

from tilereg.io.config_file import read_config
from tilereg.io.points.control_points import read_control_points
from tilereg.matching.matches import Status
from tilereg.settings import Settings

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("pipelines/*.md")])


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE
    )


def test_the_examples_run_as_written(tmp_path):
    def output(*command):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"PATH": path}, text=True)

    said = output("bash", "-e", "-c", "".join(blocks("README.md", "sh")))
    before, after = map(float, re.search(r"([\d.]+) px before, ([\d.]+) px after", said).groups())
    assert "simulated" in said and before > 30 and after < 0.33
    assert "median" in output(
        sys.executable, "-c", "".join(blocks("README.md", "python") + blocks("docs/python.md", "python"))
    )
    written = "demo/before_after.jpg", "out/report.html", "out2/registered.tif", "points.geojson"
    assert all((tmp_path / name).exists() for name in written)


def test_the_sample_files_read(tmp_path):
    (tmp_path / "a.csv").write_text(*blocks("docs/inputs.md", "csv"))
    (tmp_path / "a.toml").write_text(*blocks("docs/inputs.md", "toml"))
    assert read_control_points(tmp_path / "a.csv").moving[0].tolist() == [34.5, 410]
    assert Settings(**read_config(tmp_path / "a.toml")).max_shift == 500


def test_the_reference_is_the_codes():
    made = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))["reference"]()
    assert (ROOT / "docs" / "reference.md").read_text("utf-8") == made, "run python docs/make_reference.py"


def test_every_column_and_status_is_explained(result):
    page = (ROOT / "docs" / "outputs.md").read_text("utf-8")
    assert [
        name for name in (*result.tiepoints, *(one.name.lower() for one in Status)) if f"`{name}`" not in page
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings]

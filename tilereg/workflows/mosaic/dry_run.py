"""Says what a run would do. It reads no pixel, takes no lock and writes nothing."""

from typing import Any

from tilereg.workflows.block import inspection
from tilereg.workflows.block.footprints import output_grid
from tilereg.workflows.block.inputs import Inputs, Opened, Skipped
from tilereg.workflows.block.pair_selection import Matcher
from tilereg.workflows.block.settings import Job
from tilereg.workflows.mosaic import findings as report
from tilereg.workflows.mosaic.folder import MosaicFolder


def plan(job: Job) -> dict[str, Any]:
    """Overlaps and the extent go by the scenes' own georeferencing, so a run's may differ a little."""
    inputs, output = Inputs(job), MosaicFolder(job)
    output.check_own()
    skipped = {one.name: one for one in inputs.scenes if isinstance(one, Skipped)}
    skipped |= {
        one.name: one for one in inspection.misfits([one for one in inputs.scenes if isinstance(one, Opened)])
    }
    scenes = [one for one in inputs.scenes if isinstance(one, Opened) and one.name not in skipped]
    matcher = Matcher(inputs, scenes, output.state)
    controls = matcher.controls()
    overlaps = matcher.overlaps(controls)
    pairs = controls + overlaps
    paired = {
        one.name: one.outline for one in [pair.second for pair in pairs] + [pair.first for pair in overlaps]
    }
    rows = {one.name: report.scene_row(one, one.status, reason=one.reason) for one in skipped.values()}
    rows |= {
        one.name: report.scene_row(one, "known" if inspection.is_known(one, output.state) else "new")
        for one in scenes
    }
    earlier, listed = output.report().get("scenes"), {one.name for one in inputs.listed}
    before = (
        [one.get("name") for one in earlier if isinstance(one, dict)] if isinstance(earlier, list) else []
    )
    return report.heading(inputs, "planned") | {
        "up_to_date": output.standing(inputs.key) is not None,
        "mosaic": report.grid_facts(
            output_grid(inputs.lattice, [*paired.values()], inputs.area, job.settings)
        )
        if paired
        else None,
        "pairs": {"all": len(pairs), "to_match": sum(one.facts(output.state) is None for one in pairs)},
        "scenes": [rows[one.name] for one in inputs.listed],
        "removed": [name for name in before if isinstance(name, str) and name not in listed],
    }

"""A mosaic's folder: whose it is, and whether it is up to date."""

import hashlib
import json
from contextlib import suppress
from typing import Any

from tilereg.errors import InputError
from tilereg.io.results.folder import REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE, OutputFolder
from tilereg.io.results.store import Record, State, check_version
from tilereg.workflows.block import files
from tilereg.workflows.block.settings import Job
from tilereg.workflows.mosaic import findings as report

# Unlike the other records, these two keep their names from release to release.
_PUBLISHED, _REFUSED = "published", "refused"


class MosaicFolder(OutputFolder):
    def __init__(self, job: Job) -> None:
        super().__init__(job.output, files.PRODUCTS)
        self.state = State(self.work / "mosaic")

    def check_own(self) -> None:
        stored = self.report()
        if stored.get("format") == report.FORMAT:
            check_version(stored, report.FORMAT_VERSION, self.path / REPORT)
        elif (self.has_result or (self.path / REPORT).exists()) and not self.state.folder.is_dir():
            raise InputError(
                f"{self.path} holds files that no mosaic job wrote, and that this one would replace"
            )

    def standing(self, key: str) -> dict[str, Any] | None:
        """The report of an earlier run on the same inputs, if its files are all as it left them."""
        for name in _PUBLISHED, _REFUSED:
            record = self.state.get(name)
            with suppress(OSError):
                if record and record.facts == self._facts(key, name):
                    found: dict[str, Any] = json.loads(
                        (self.path / self.report_names(name == _REFUSED)[0]).read_bytes()
                    )
                    return found
        return None

    def remember(self, key: str, refused: bool) -> None:
        name = _REFUSED if refused else _PUBLISHED
        self.state.put(name, Record(self._facts(key, name)))

    def withdraw_refusal(self) -> None:
        for name in REFUSAL, REFUSAL_PAGE:
            (self.path / name).unlink(missing_ok=True)

    def report_names(self, refused: bool) -> tuple[str, str]:
        """A refusal leaves the last mosaic with its own report."""
        return (REFUSAL, REFUSAL_PAGE) if refused and self.has_result else (REPORT, REPORT_PAGE)

    def _facts(self, key: str, name: str) -> dict[str, Any]:
        report_name, page = self.report_names(name == _REFUSED)
        sizes = {file: (self.path / file).stat().st_size for file in (*self.product_files(), page)}
        return {
            "key": key,
            "sizes": sizes,
            "report": hashlib.sha256((self.path / report_name).read_bytes()).hexdigest(),
        }

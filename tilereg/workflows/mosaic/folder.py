"""A mosaic's folder: whose it is, and whether it is up to date."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.io.results.folder import REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE, OutputFolder
from tilereg.io.results.mosaic_reports import FORMAT, FORMAT_VERSION, MosaicReport
from tilereg.io.results.store import Store, check_version
from tilereg.workflows.block import files

# Unlike the other records, these two keep their names from release to release.
_PUBLISHED, _REFUSED = "published", "refused"


@dataclass(frozen=True)
class _Receipt:
    """What a run left in the folder."""

    key: str
    """Of its inputs."""
    sizes: dict[str, int]
    report: str
    """A hash of the report."""


class MosaicFolder(OutputFolder):
    def __init__(self, path: Path) -> None:
        super().__init__(path, files.PRODUCT_FILES)
        self.store = Store(self.work / "mosaic")

    def check_own(self) -> None:
        stored = self.report()
        if stored.get("format") == FORMAT:
            check_version(stored.get("format_version"), FORMAT_VERSION, self.path / REPORT)
        elif (self.has_result or (self.path / REPORT).exists()) and not self.store.folder.is_dir():
            raise InputError(
                f"{self.path} holds files that no mosaic job wrote, and that this one would replace"
            )

    def current_report(self, key: str) -> MosaicReport | None:
        """The report of an earlier run on the same inputs, if its files are all as it left them."""
        for refused in False, True:
            with suppress(OSError):
                if self.store.get(_REFUSED if refused else _PUBLISHED, _Receipt) == self._receipt(
                    key, refused
                ):
                    return MosaicReport.model_validate(
                        json.loads((self.path / self.report_names(refused)[0]).read_bytes())
                    )
        return None

    def remember(self, key: str, refused: bool) -> None:
        self.store.put(_REFUSED if refused else _PUBLISHED, self._receipt(key, refused))

    def withdraw_refusal(self) -> None:
        for name in REFUSAL, REFUSAL_PAGE:
            (self.path / name).unlink(missing_ok=True)

    def report_names(self, refused: bool) -> tuple[str, str]:
        """The names of the JSON and of the page. A refusal leaves the last mosaic with its own report."""
        return (REFUSAL, REFUSAL_PAGE) if refused and self.has_result else (REPORT, REPORT_PAGE)

    def _receipt(self, key: str, refused: bool) -> _Receipt:
        report, page = self.report_names(refused)
        sizes = {file: (self.path / file).stat().st_size for file in (*self.product_files(), page)}
        return _Receipt(key, sizes, digest((self.path / report).read_bytes()))

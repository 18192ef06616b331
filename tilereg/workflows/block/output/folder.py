"""The folder of a mosaic or a stack: whose it is, and whether it is up to date."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

from tilereg.caching import cached_property
from tilereg.digest import digest
from tilereg.errors import InputError
from tilereg.io.results.folder import REFUSAL, REFUSAL_PAGE, REPORT, REPORT_PAGE, OutputFolder
from tilereg.io.results.mosaic_reports import FORMAT_VERSION, BlockReport
from tilereg.io.results.store import Store, check_version
from tilereg.tiling.execution.runner import Runner

Report = TypeVar("Report", bound=BlockReport)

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


class BlockFolder(OutputFolder, Generic[Report]):
    def __init__(self, path: Path, products: Sequence[str], kind: str, report_type: type[Report]) -> None:
        """`kind` is "mosaic" or "stack"."""
        super().__init__(path, products)
        self._kind, self._report_type = kind, report_type
        self.store = Store(self.work / kind)

    def check_own(self) -> None:
        stored = self.report()
        if stored.get("format") == self._report_type.model_fields["format"].default:
            check_version(stored.get("format_version"), FORMAT_VERSION, self.path / REPORT)
        elif (self.has_result or (self.path / REPORT).exists()) and not self.store.folder.is_dir():
            raise InputError(
                f"{self.path} holds files that no {self._kind} job wrote, and that this one would replace"
            )

    def current_report(self, key: str) -> Report | None:
        """The report of an earlier run on the same inputs, if its files are all as it left them."""
        for refused in False, True:
            with suppress(OSError):
                if self.store.get(_REFUSED if refused else _PUBLISHED, _Receipt) == self._receipt(
                    key, refused
                ):
                    return self._report_type.model_validate(
                        json.loads((self.path / self.report_names(refused)[0]).read_bytes())
                    )
        return None

    def remember(self, key: str, refused: bool) -> None:
        self.store.put(_REFUSED if refused else _PUBLISHED, self._receipt(key, refused))

    def is_as_published(self, name: str) -> bool:
        """Whether a product is there, with the size that it was written with, if that is known."""
        path = self.path / name
        return path.exists() and self._published_sizes.get(name) in (None, path.stat().st_size)

    def write_report(
        self, draft: Path, report: Report, page: Callable[[Report], str], runner: Runner
    ) -> Report:
        """Write the report and its `page`, and return it with the timings that it was given."""
        report = report.model_copy(update={"seconds": dict(runner.seconds)})
        names = self.report_names(refused=report.status == "refused")
        (draft / names[0]).write_text(report.as_json(), "utf-8")
        (draft / names[1]).write_text(page(report), "utf-8")
        return report

    def withdraw_refusal(self) -> None:
        for name in REFUSAL, REFUSAL_PAGE:
            (self.path / name).unlink(missing_ok=True)

    def report_names(self, refused: bool) -> tuple[str, str]:
        """The names of the JSON and of the page. A refusal leaves the last result with its own report."""
        return (REFUSAL, REFUSAL_PAGE) if refused and self.has_result else (REPORT, REPORT_PAGE)

    @cached_property
    def _published_sizes(self) -> dict[str, int]:
        receipt = self.store.get(_PUBLISHED, _Receipt)
        return receipt.sizes if receipt else {}

    def _receipt(self, key: str, refused: bool) -> _Receipt:
        report, page = self.report_names(refused)
        sizes = {file: (self.path / file).stat().st_size for file in (*self.product_files(), page)}
        return _Receipt(key, sizes, digest((self.path / report).read_bytes()))

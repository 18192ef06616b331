"""What a matcher returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from typing import Self

import numpy as np

from tilereg.arrays import Array, Points
from tilereg.matching.patch_shifts import PatchShifts


class Status(IntEnum):
    """Whether a candidate is kept, or why not. The lower-case names are written to `tiepoints.csv`."""

    KEPT = 0
    NO_DATA = 1
    WEAK_PEAK = 2
    AMBIGUOUS_PEAK = 3
    PEAK_AT_SEARCH_LIMIT = 4
    BACKWARD_MISMATCH = 5
    GLOBAL_OUTLIER = 6
    LOCAL_OUTLIER = 7
    CROSS_CHECK_MISMATCH = 8


@dataclass(frozen=True)
class Matches:
    """One row a candidate. `source` in one image shows the same ground as `target` in the other."""

    source: Points
    target: Points
    score: Array
    """The similarity at the peak, from −1 to 1."""
    confidence: Array
    """The peak's height in standard deviations of the similarity's noise."""
    sigma_px: Array
    """The standard error of `target`, along its worse axis."""
    template_px: Array
    status: Array

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, column.name)[rows] for column in fields(self)))

    @property
    def kept(self) -> Array:
        return self.status == Status.KEPT

    @property
    def status_names(self) -> Array:
        return np.array([status.name.lower() for status in Status], object)[self.status]

    def rejecting(self, rows: Array, reason: Status) -> Self:
        """Return a copy in which `rows` have that status."""
        status = self.status.copy()
        status[rows] = reason
        return replace(self, status=status)

    @classmethod
    def none(cls) -> Self:
        return cls(*np.empty((2, 0, 2)), *np.empty((4, 0)), np.empty(0, np.uint8))  # type: ignore[call-arg]

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """Join tables, ordered by position so that the order of the parts does not matter."""
        tables = cls.none(), *parts
        joined = cls(
            *(np.concatenate([getattr(table, column.name) for table in tables]) for column in fields(cls))
        )
        return joined[np.lexsort(joined.source.T)]


@dataclass(frozen=True)
class TileMatches:
    """What was found in one tile, or in all of a level's. Only the last level's template matchers give patches."""

    points: Matches
    patches: PatchShifts = field(default_factory=PatchShifts.none)

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        points, patches = [part.points for part in parts], [part.patches for part in parts]
        return cls(Matches.merged(points), PatchShifts.merged(patches))

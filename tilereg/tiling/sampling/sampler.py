"""The one sampler: reads just the source window that a tile needs, low-pass filters, and resamples once."""

import math
from dataclasses import dataclass

import numpy as np
from affine import Affine

from tilereg.arrays import Array, Points
from tilereg.geometry import lattice
from tilereg.geometry.grid import Grid
from tilereg.geometry.window import Window
from tilereg.models.mapping import Mapping, Placement, image_px_per_grid_px
from tilereg.settings import Resampling
from tilereg.tiling.sampling.interpolation import blur_reach, floor_of, low_pass, resample
from tilereg.tiling.sampling.planes import PlaneReader, Request
from tilereg.tiling.sampling.relief import project_over_terrain

# Shrinking by less than this loses too little to aliasing to be worth a blur.
_LEAST_SHRINKING = 1.2
_CUBIC_REACH_PX = 3
_MOST_VALUES = 16 * 1024**2


@dataclass(frozen=True)
class Sampler:
    """Resamples a scene onto a grid. Windows count pixels of `pixel_size` grid pixels, from the grid's origin."""

    reader: PlaneReader
    mapping: Placement
    pixel_size: float = 1
    resampling: Resampling = "cubic"
    """Class layers take the nearest value, whatever this says."""

    @classmethod
    def unmoved(cls, reader: PlaneReader, extent: Window) -> "Sampler":
        """A sampler that gives the scene's own pixels."""
        own = Grid(extent.width, extent.height, Affine.identity(), None)
        return cls(reader, Mapping.nominal(own, own, extent))

    def request(self, window: Window) -> Request | None:
        """What `sample` will read; None if the window misses the image."""
        if self._needs_no_resampling(window):
            return Request(window)
        if self.mapping.base_mapping.over_terrain:
            return self._locate(window)[0]
        return self._request(lattice.points_of(self._nodes(window)[0]))

    def sample(self, window: Window, pieces: list[Array] | None = None) -> Array:
        """Return (planes, rows, columns), NaN where the image has no data. `pieces` come from a `Source`."""
        if self._needs_no_resampling(window):
            return self.reader.load(Request(window), pieces)
        if self.reader.file and self._reads_too_much(window):
            return self._in_parts(window)
        request, positions = self._locate(window)
        out = np.full((self.reader.planes, *window.shape), np.nan, self.reader.dtype)
        if request is None or positions is None:
            return out
        self._blank_past_the_edge(positions, request)
        sigmas = self._blur_sigmas()
        planes = self.reader.load(request, pieces)
        for plane, band, target in zip(planes, self.reader.plane_bands, out, strict=True):
            if band and band.categorical:
                resample(plane, positions, "nearest", target)
            else:
                floor = floor_of(plane, band.stored_zero) if band else -math.inf
                resample(
                    low_pass(plane, *sigmas) if any(sigmas) else plane,
                    positions,
                    self.resampling,
                    target,
                    floor,
                )
        return out

    @property
    def _only_nearest(self) -> bool:
        return self.resampling == "nearest" or all(self.reader.categorical)

    def _reads_too_much(self, window: Window) -> bool:
        """Nearest neighbour cannot average while it reads, so shrinking takes it the whole source window."""
        values = math.prod((*window.shape, *self._shrinking(), self.reader.planes))
        return self._only_nearest and values > _MOST_VALUES and max(window.shape) > 1

    def _in_parts(self, window: Window) -> Array:
        out = np.empty((self.reader.planes, *window.shape), self.reader.dtype)
        for part in window.split(max(window.shape) // 2):
            out[:, *part.within(window)] = self.sample(part)
        return out

    def _needs_no_resampling(self, window: Window) -> bool:
        """True for the reference at full resolution, away from its edges."""
        unmoved = isinstance(self.mapping, Mapping) and self.mapping.is_identity and self.pixel_size == 1
        return unmoved and window & self.mapping.image.extent == window

    def _locate(self, window: Window) -> tuple[Request | None, Array | None]:
        """Return what to read, and each pixel's (2, rows, columns) position in that, once it is reduced."""
        if raw := self.mapping.base_mapping.over_terrain:
            # Layover and shadow stay in the output, but must not be matched.
            projected = project_over_terrain(self.mapping, raw, window, self.pixel_size, self.reader.merged)
            if projected is None or (request := self._request(projected.corners)) is None:
                return None, None
            positions, origins = projected.offsets, projected.origin - request.window.origin
            for axis, origin, box in zip(positions, origins, request.reduction, strict=True):
                axis += np.float32(origin)
                axis /= np.float32(box)
            return request, positions
        nodes, step = self._nodes(window)
        if (request := self._request(lattice.points_of(nodes))) is None:
            return None, None
        origin, reduction = np.reshape([request.window.origin, request.reduction], (2, 2, 1, 1))
        in_request = ((nodes - origin) / reduction).astype(np.float32)
        return request, lattice.densify(in_request, step, *window.shape)

    def _nodes(self, window: Window) -> tuple[Array, int]:
        """The (2, rows, columns) image positions of a lattice over the window, and its step."""
        tolerance = lattice.TOLERANCE_PX * min(self._shrinking())
        return lattice.evaluate(
            lambda points: self.mapping.to_image(points * self.pixel_size), window, tolerance
        )

    def _request(self, positions: Points) -> Request | None:
        reduction, extent = self._reduction(), self.mapping.image.extent
        reach = _CUBIC_REACH_PX + blur_reach(max(self._blur_sigmas()))
        needed = Window.around(positions)
        window = needed.reduced(*reduction).padded(reach).enlarged(*reduction) & extent
        return None if (needed & extent).empty else Request(window, reduction)

    def _blank_past_the_edge(self, positions: Array, request: Request) -> None:
        """The last box of a reduced image can reach past the image's edge."""
        sizes = request.window.width, request.window.height
        for axis, size, box in zip(positions, sizes, request.reduction, strict=True):
            if size % box:
                axis[axis >= size / box] = np.nan

    def _shrinking(self) -> tuple[float, float]:
        """Source columns, and source rows, to one output pixel. It is one figure for a scene, so tiles agree."""
        across, down = image_px_per_grid_px(self.mapping)
        return across * self.pixel_size, down * self.pixel_size

    def _reduction(self) -> tuple[int, int]:
        """Boxes do the cheap part of the shrinking, and leave a factor of two or more to the blur."""
        if self._only_nearest:
            return 1, 1
        across, down = (max(math.floor(factor / 2 + 1e-3), 1) for factor in self._shrinking())
        return across, down

    def _blur_sigmas(self) -> tuple[float, float]:
        """A pixel blurs by a sigma of about 0.4 of its width; add what the larger pixel has more."""
        if self._only_nearest:
            return 0, 0
        factors = np.divide(self._shrinking(), self._reduction())
        across, down = (0.4 * math.sqrt(one**2 - 1) if one > _LEAST_SHRINKING else 0 for one in factors)
        return across, down

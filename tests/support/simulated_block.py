"""Blocks of scenes with known errors, as tie points alone. The truth shares no code with the adjustment."""

from dataclasses import dataclass, field

import numpy as np
from affine import Affine

from tilereg.geometry.grid import Grid
from tilereg.models.block.tie_points import REFERENCE, BlockPair, TiePoints, Trust
from tilereg.models.corrections.affine import ShiftCorrection
from tilereg.models.mapping import Mapping

GRID = Grid(1, 1, Affine.identity(), None)


@dataclass
class SimulatedBlock:
    """Square scenes in rows. A scene's pixel truly lies at its corner plus itself, plus waves if any."""

    rows: int
    columns: int
    seed: int = 0
    side: int = 1000
    overlap: int = 200
    noise_px: float = 0.1
    wave_px: float = 0.0
    spacing_px: int = 64
    connections: list = field(default_factory=list)

    def __post_init__(self):
        self.random, count = np.random.default_rng(self.seed), self.rows * self.columns
        self.corners = np.array([divmod(k, self.columns)[::-1] for k in range(count)]) * (
            self.side - self.overlap
        )
        self.phases = self.random.uniform(0, 2 * np.pi, (count, 2))
        self.nominal = []
        for corner in self.corners:
            error = Affine.translation(*self.random.uniform(-30, 30, 2)) * Affine.rotation(
                self.random.uniform(-0.2, 0.2)
            )
            image = Grid(self.side, self.side, Affine.translation(*corner) * error, None)
            self.nominal.append(Mapping(GRID, image, ~image.transform, ShiftCorrection()))

    def pixels(self, scene, ground):
        return (
            ground - self.corners[scene] + self.wave_px * np.sin(ground[:, ::-1] / 150 + self.phases[scene])
        )

    def connect(self, first, second, wrong_by=(0, 0), trust=Trust.PLAIN):
        corners = self.corners[[scene for scene in (first, second) if scene != REFERENCE]]
        low, high = corners.max(axis=0) + 16, corners.min(axis=0) + self.side - 16
        axes = (
            np.linspace(a, b, max((b - a) // self.spacing_px + 1, 2)) for a, b in zip(low, high, strict=True)
        )
        ground = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        exact = self.pixels(second, ground) + wrong_by
        points = TiePoints(
            ground if first == REFERENCE else self.pixels(first, ground),
            exact + self.random.normal(0, self.noise_px, exact.shape),
            exact,
            np.full(len(ground), self.noise_px),
            np.ones(len(ground)),
        )
        self.connections.append(BlockPair(first, second, 1.0, lambda: points, trust))

    def connect_all(self, controlled, wrong=None):
        """`wrong` gives the error of some pairs of scenes."""
        pairs = [(REFERENCE, scene) for scene in controlled]
        for first in range(self.rows * self.columns):
            row, column = divmod(first, self.columns)
            for down, across in (0, 1), (1, -1), (1, 0), (1, 1):
                if row + down < self.rows and 0 <= column + across < self.columns:
                    pairs.append((first, first + down * self.columns + across))
        for pair in pairs:
            self.connect(*pair, (wrong or {}).get(pair, (0, 0)))
        return self

    def errors_px(self, mappings, scenes=None):
        """Each scene's root mean square error, all over it."""
        lattice = np.stack(np.meshgrid(*[np.linspace(30, self.side - 30, 9)] * 2), -1).reshape(-1, 2)
        errors = []
        for scene in range(len(mappings)) if scenes is None else scenes:
            ground = lattice + self.corners[scene]
            errors.append(
                np.sqrt(np.mean((mappings[scene].to_image(ground) - self.pixels(scene, ground)) ** 2) * 2)
            )
        return np.array(errors)

"""A run that is killed, with no chance to tidy up, in the middle of a stage or at its end."""

import os
import signal
from contextlib import contextmanager, nullcontext

from tilereg.io.results import folder as output
from tilereg.tiling.execution.runner import Runner
from tilereg.workflows.block.settings import MosaicSettings
from tilereg.workflows.mosaic.run import update

STAGES = (
    "Reading new scenes",
    "Matching scenes to the reference",
    "Matching scenes to each other",
    "Adjusting the block",
    "Writing the mosaic",
    "Writing the report",
    "Publishing",
)


def run_until(fatal, settings):
    def reached(stage, done=1, total=1):
        if stage == fatal and done:
            os.kill(os.getpid(), signal.SIGKILL)

    class Doomed(Runner):
        @contextmanager
        def stage(self, name):
            yield
            reached(name)

    move = output._replace
    output._replace = lambda *paths: (move(*paths), reached("Publishing"))
    update(MosaicSettings.read(None, settings), lambda: nullcontext(Doomed(reached)))

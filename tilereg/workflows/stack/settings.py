"""A stack's settings: those of a mosaic, of which `reference` is optional."""

from typing import ClassVar

from tilereg.workflows.block.settings import MosaicSettings

_OF_MOSAICS = "composite", "feather_width", "balance"


class StackSettings(MosaicSettings):
    """docs/stacks.md describes each."""

    product: ClassVar[str] = "stack"
    needed: ClassVar[tuple[str, ...]] = "scenes", "output"

    readjust: bool = False

    @property
    def idle(self) -> list[str]:
        """The settings that were given, but mean nothing in this job."""
        of_references = (name for name in type(self).model_fields if name.startswith("reference_"))
        names = *_OF_MOSAICS, *(() if self.reference else of_references)
        return [name for name in names if name in self.model_fields_set]

"""Mosaics many scenes onto a reference. Internal: it may change in any release."""

from tilereg.workflows.mosaic.run import mosaic

__all__ = ["mosaic"]

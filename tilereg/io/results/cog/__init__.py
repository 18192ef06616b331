"""Cloud Optimized GeoTIFFs, put together from blocks that were compressed elsewhere."""

from tilereg.io.results.cog.blocks import BLOCK_PX, Block, Encoding
from tilereg.io.results.cog.earlier import EarlierCog
from tilereg.io.results.cog.writer import CogWriter, write_array

__all__ = ["BLOCK_PX", "Block", "CogWriter", "EarlierCog", "Encoding", "write_array"]

"""Descriptors of a tile's structure, which do not depend on its brightness."""

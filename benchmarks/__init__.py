"""Measurements behind the figures in `docs/`. Run them from the project's root, on an idle machine."""

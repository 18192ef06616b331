"""From tie points to a correction: outlier removal, and the choice of a model."""

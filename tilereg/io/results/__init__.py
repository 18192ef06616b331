"""What a run stores: its folder, rasters, model, report and matches."""

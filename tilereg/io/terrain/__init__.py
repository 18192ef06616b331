"""Heights from DEM and geoid files."""

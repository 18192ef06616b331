"""Plans the pyramid, and matches its levels tile by tile."""

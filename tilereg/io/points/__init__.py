"""Control points and lists of positions, from text."""

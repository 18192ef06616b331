"""A block of scenes: finds them, matches their pairs, and adjusts them together."""

"""The kinds of correction: each a displacement of the whole plane, fitted to offsets."""

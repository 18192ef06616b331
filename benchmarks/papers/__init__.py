"""The papers' comparisons, repeated on the data at hand. Run `python -m benchmarks.papers`."""

"""Pairs that have no right answer, plain and with shared artefacts. The aim is that none is accepted."""

"""Lays every date of an adjusted block on one grid, and keeps that stack up to date."""

"""Registers one scene onto another, and writes the result."""

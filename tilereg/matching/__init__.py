"""Matchers: arrays in, points out. Internal: it may change in any release."""

"""Learned matchers, and the cross-check against them. Internal: it may change in any release.

Importing this package does not import torch: `load_matcher` does.
"""

from tilereg.matching.learned.cross_check import cross_checked
from tilereg.matching.learned.loading import MatcherName, load_matcher
from tilereg.matching.learned.matcher import LearnedMatcher

__all__ = ["LearnedMatcher", "MatcherName", "cross_checked", "load_matcher"]

"""Loads a learned matcher by name, once in each process."""

import importlib
import threading
from functools import cache
from typing import Literal, get_args

from tilereg.errors import InputError
from tilereg.matching.learned.matcher import LearnedMatcher

MatcherName = Literal["lightglue", "superglue"]

_loading = threading.Lock()


def load_matcher(name: str, weights: str | None = None) -> LearnedMatcher:
    """Return ALIKED + LightGlue or SuperPoint + SuperGlue. Threads may share the result.

    `weights` is a folder, or for SuperGlue also a name on the Hugging Face hub. Without it, the
    published weights are downloaded. Matching sets torch to one thread, as parallelism comes from dask.
    """
    if name not in get_args(MatcherName):
        raise InputError(f"there is no learned matcher {name!r}; choose {' or '.join(get_args(MatcherName))}")
    with _loading:
        return _load(name, weights)


@cache
def _load(name: str, weights: str | None) -> LearnedMatcher:
    try:
        module = importlib.import_module(f"{__package__}.{name}")
    except ImportError as error:
        raise InputError(
            f'the {name} cross-check needs the learned extra: run pip install ".[learned]" in a clone of '
            f"tilereg ({error})"
        ) from error
    return LearnedMatcher(module.load(weights))

"""Registers hopeless pairs, and counts those that are accepted: python -m benchmarks.hopeless"""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from benchmarks.hopeless.trial import Outcome, log_errors_only, try_pair


def _print_summary(outcomes: list[Outcome]) -> None:
    for reason, count in Counter(one.refusal for one in outcomes if one.refusal).most_common():
        print(f"{count} refused: {reason}")
    accepted = Counter(one.artefact for one in outcomes if not one.refusal)
    for artefact, count in Counter(one.artefact for one in outcomes).most_common():
        print(f"{artefact}: {accepted[artefact]} of {count} accepted")
    cpu_s = sum(one.cpu_s for one in outcomes)
    print(f"{accepted.total()} of {len(outcomes)} accepted, in {cpu_s:.0f} CPU-s")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hopeless", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="How many pairs. Default: 1000.")
    parser.add_argument("--first", type=int, default=0, help="The first pair's number, to repeat a pair.")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, help="How many processes. Default: one a core.")
    parser.add_argument("--real", action="store_true", help="Cut the pairs from scenes in TILEREG_DATA.")
    options = parser.parse_args()

    numbers, outcomes = range(options.first, options.first + options.count), []
    with ProcessPoolExecutor(options.workers, get_context("spawn"), log_errors_only) as pool:
        for outcome in pool.map(partial(try_pair, options.seed, options.real), numbers):
            outcomes.append(outcome)
            if not outcome.refusal:
                print(f"accepted: {outcome.pair}", flush=True)
    _print_summary(outcomes)
    return int(not all(one.refusal for one in outcomes))


if __name__ == "__main__":
    sys.exit(main())

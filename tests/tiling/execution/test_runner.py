"""Tasks give the same results on threads, within a task, and on a cluster."""

import operator
import threading
import weakref
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilereg import InputError
from tilereg.io.results.store import Store
from tilereg.tiling.execution.cluster import local_cluster
from tilereg.tiling.execution.runner import Checkpoint, Runner, shared, task


@dataclass(frozen=True)
class Pair:
    first: object
    second: object


def total(own, parts):
    return own + sum(part.first for part in parts)


def sums(needs):
    """Each task adds its number to the results of the earlier ones that it `needs`, and all go into the list."""
    tasks, expected = [], []
    for number, needed in enumerate(needs):
        earlier = [index % number for index in needed if number]
        tasks.append(task(total, shared(number), [Pair(tasks[index], None) for index in earlier]))
        expected.append(number + sum(expected[index] for index in earlier))
    return tasks, expected


def check(runner, needs):
    tasks, expected = sums(needs)
    assert runner.gather("", tasks) == expected
    assert runner.gather("", tasks[::-2] * 2) == expected[::-2] * 2
    assert sorted(runner.stream("", iter(tasks), len(tasks))) == sorted(expected)
    assert runner.gather("", [one.then(operator.mul, shared(2)) for one in tasks]) == [
        2 * one for one in expected
    ]


def check_within_a_task(needs):
    check(Runner(), needs)
    return Runner().threads


GRAPHS = st.lists(st.lists(st.integers(0, 99), max_size=3), max_size=25)


@given(GRAPHS, st.integers(1, 3))
def test_any_graph_on_threads_and_within_a_task(needs, threads):
    check(Runner(threads=threads), needs)
    assert Runner(threads=threads).call(check_within_a_task, needs) == 1


def refuse():
    raise InputError("a.tif is damaged")


def test_a_cluster_gives_the_same_results_and_errors():
    with local_cluster(2, processes=False, dashboard=False) as client:
        check(Runner(), [[number - 1, number // 2] for number in range(20)])
        assert Runner().call(check_within_a_task, [[0], [0], [0, 1]]) == 1
        with pytest.raises(InputError, match="damaged"):
            Runner().call(refuse)
        assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > 100


def test_a_stream_holds_only_a_few_results():
    alive, most = weakref.WeakValueDictionary(), 0

    def make(number):
        alive[number] = result = np.zeros(1)
        return result

    for _ in Runner(threads=2).stream("", (task(make, number) for number in range(200)), 200):
        most = max(most, len(alive))
    assert most <= 8


def test_a_started_call_runs_beside_the_next_tasks():
    runner, meeting = Runner(threads=2), threading.Barrier(2, timeout=60)
    result = runner.start(meeting.wait)
    assert {*runner.gather("", [task(meeting.wait)]), result()} == {0, 1}


def test_work_side_by_side_shares_its_callers_threads():
    def work(_):
        return Runner().call(threading.get_ident)

    assert len(set(Runner(threads=1).side_by_side("", work, range(9)))) == 1


def test_a_checkpoint_spares_the_tasks_that_had_finished(tmp_path):
    checkpoint, runner = Checkpoint(Store(tmp_path), "key", Pair), Runner(threads=1)
    runner.gather("", [task(Pair, 1, np.arange(3))], checkpoint)
    first, second = runner.gather("", [task(refuse), task(Pair, 2, None)], checkpoint)
    assert (first.first, first.second.tolist(), second) == (1, [0, 1, 2], Pair(2, None))

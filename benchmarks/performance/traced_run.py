"""A client that registers a pair on a cluster, and writes the CPU time of each task to `trace.json`."""

import bisect
import json
import sys
import time
from collections import defaultdict
from pathlib import Path


def main(address: str, reference: str, moving: str, folder: str) -> None:
    from tilereg.cli.process import tune_process

    tune_process()
    from tilereg.settings import Settings
    from tilereg.tiling.execution.cluster import Cluster, join_cluster
    from tilereg.tiling.execution.runner import Runner
    from tilereg.workflows.pair.job import open_job
    from tilereg.workflows.register.run import register_into

    starts: list[float] = []

    def noting_the_time(method):
        return lambda *arguments: (starts.append(time.time()), method(*arguments))[1]

    Cluster.run, Cluster.start = noting_the_time(Cluster.run), noting_the_time(Cluster.start)
    with join_cluster(address) as client:
        client.run(_time_tasks)
        register_into(folder, open_job(reference, moving, Settings()), Runner(), overwrite=True)
        timed = client.run(lambda dask_worker: dask_worker.timed)

    # Tasks of one name that were asked for together can run side by side.
    groups = defaultdict(list)
    for started, name, cpu_s in sorted(one for tasks in timed.values() for one in tasks):
        groups[bisect.bisect(starts, started), name].append(cpu_s)
    trace = [{"name": name, "cpu_s": times} for (_, name), times in groups.items()]
    (Path(folder) / "trace.json").write_text(json.dumps(trace))


def _time_tasks(dask_worker) -> None:
    from tilereg.tiling.execution.graphs import _Opaque

    dask_worker.timed, call = [], getattr(_Opaque.__call__, "untimed", _Opaque.__call__)

    def timed(self, *inputs):
        started, before = time.time(), time.thread_time()
        result = call(self, *inputs)
        dask_worker.timed.append((started, self._key[0].rpartition("-")[0], time.thread_time() - before))
        return result

    timed.untimed, _Opaque.__call__ = call, timed


if __name__ == "__main__":
    main(*sys.argv[1:])

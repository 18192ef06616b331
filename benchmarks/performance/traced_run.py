"""Registers a pair on two threads, and writes what each stage's tasks cost to `trace.json`."""

import json
import os
import sys
import time
from pathlib import Path


def main(reference: str, moving: str, folder: str) -> None:
    os.environ.update(GDAL_CACHEMAX="64", OPENBLAS_NUM_THREADS="1")
    from tilereg.settings import Settings
    from tilereg.tiling.execution import runner
    from tilereg.tiling.execution.cluster import local_cluster
    from tilereg.workflows.pair.job import open_job
    from tilereg.workflows.register.run import register_into

    costs: dict[str, list[float]] = {}
    stages, run_task = [], runner._run_task

    def timed(version, function, *arguments):
        start = time.thread_time()
        result = run_task(version, function, *arguments)
        costs.setdefault(f"{stages[-1]}: {function.__name__}", []).append(time.thread_time() - start)
        return result

    # Tasks find it by name, and the cluster's threads are in this process.
    timed.__module__, timed.__qualname__, runner._run_task = runner.__name__, run_task.__name__, timed
    with local_cluster(2, processes=False, dashboard=False):
        tracing = runner.Runner(lambda stage, done, total: None if done else stages.append(stage))
        register_into(folder, open_job(reference, moving, Settings()), tracing, overwrite=True)
    trace = {"tasks": costs, "cpu_s": time.process_time(), "client_cpu_s": time.thread_time()}
    (Path(folder) / "trace.json").write_text(json.dumps(trace))


if __name__ == "__main__":
    main(*sys.argv[1:])

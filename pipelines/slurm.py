"""Runs a tilereg command on workers that SLURM starts through dask-jobqueue, from the slurm extra.

    python pipelines/slurm.py --jobs 8 --queue normal -- register optical.tif sar.tif -o out

The scheduler and the client run here, so start this in a job of its own, with 4 cores and 4 GB. Workers need
this environment and the inputs at the same paths. Tested against a stand-in for sbatch; untried on SLURM.
"""

import argparse
import subprocess
import sys

from dask_jobqueue import SLURMCluster


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=4, help="SLURM jobs to submit")
    parser.add_argument("--cores", type=int, default=8, help="of each job")
    parser.add_argument("--memory", default="8GB", help="of each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network between the nodes, such as ib0")
    parser.add_argument("--print-script", action="store_true", help="show the job script, and submit nothing")
    parser.add_argument("command", nargs="*", help="tilereg's arguments, after --")
    given = parser.parse_args()
    if not (given.command or given.print_script):
        parser.error("give a tilereg command after --")

    with SLURMCluster(
        job_name="tilereg",
        cores=given.cores,
        # The kernels release the GIL, so threads can share a process and its decoded inputs.
        processes=max(given.cores // 4, 1),
        memory=given.memory,
        walltime=given.walltime,
        queue=given.queue,
        account=given.account,
        interface=given.interface,
        job_script_prologue=["export OPENBLAS_NUM_THREADS=1 GDAL_CACHEMAX=64"],
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if given.print_script:
            print(cluster.job_script())
            return 0
        cluster.scale(jobs=given.jobs)
        command = [sys.executable, "-m", "tilereg", *given.command, "--scheduler", cluster.scheduler_address]
        return subprocess.run(command).returncode


if __name__ == "__main__":
    raise SystemExit(main())

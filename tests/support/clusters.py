"""A dask scheduler and its workers as processes of their own, on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import distributed
import psutil

ROOT = Path(__file__).parents[2]


@contextmanager
def started(*words, **options):
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, **options}
    with psutil.Popen([sys.executable, "-m", *map(str, words)], **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                process.kill()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def separate_cluster(folder, workers=2, **worker_options):
    """Yield a scheduler's address, and its process followed by the workers'."""
    address, local = free_address(), ("--host", "127.0.0.1", "--no-dashboard")
    quiet = {"stderr": subprocess.DEVNULL, "cwd": folder, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    scheduler = (
        "dask",
        "scheduler",
        "--port",
        address.rpartition(":")[2],
        "--dashboard-address",
        "127.0.0.1:0",
    )
    worker = "dask", "worker", address, "--nthreads", 1, "--no-nanny"
    with ExitStack() as stack:
        processes = [stack.enter_context(started(*scheduler, *local, **quiet))]
        processes += [
            stack.enter_context(started(*worker, *local, **quiet | worker_options)) for _ in range(workers)
        ]
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
        yield address, processes

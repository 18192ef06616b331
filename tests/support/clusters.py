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


def _started_dask(folder, *words):
    options = {"stderr": subprocess.DEVNULL, "cwd": folder, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    return started("dask", *words, "--host", "127.0.0.1", "--no-dashboard", **options)


def started_worker(address, folder):
    return _started_dask(folder, "worker", address, "--nthreads", 1, "--no-nanny")


@contextmanager
def separate_cluster(folder, workers=2):
    """Yield a scheduler's address, and its process followed by the workers'."""
    address = free_address()
    listening = "--port", address.rpartition(":")[2], "--dashboard-address", "127.0.0.1:0"
    with ExitStack() as stack:
        processes = [stack.enter_context(_started_dask(folder, "scheduler", *listening))]
        processes += [stack.enter_context(started_worker(address, folder)) for _ in range(workers)]
        with distributed.Client(address, timeout=60, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=60)
        yield address, processes

"""The command as a process of its own, on each kind of cluster, and with things going wrong."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import time
import urllib.request

import dask
import distributed
import numpy as np
import pytest
import rioxarray
import xarray as xr
import yaml
from threadpoolctl import threadpool_info

from tests.support import mosaic_scenes, scenes
from tests.support.clusters import ROOT, free_address, separate_cluster, started, started_worker
from tilereg.io.results.store import Store
from tilereg.matching.matches import Matches
from tilereg.tiling.execution import cluster, machine
from tilereg.tiling.execution.runner import Runner

SMALL_TILES = "--tile-size", "128"


def registering(pair, folder, *words, **options):
    return started("tilereg", "register", *pair, "-o", folder, *SMALL_TILES, *words, **options)


def read_until(process, phrase):
    for line in process.stderr:
        if phrase in line:
            return line
    pytest.fail(f"the command ended without saying {phrase!r}")


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def local_run(pair, tmp_path_factory):
    """The folder of an undisturbed run, and the lines that list its imports."""
    folder = tmp_path_factory.mktemp("calm")
    with registering(pair, folder, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}) as job:
        said = list(job.stderr)
        assert job.wait() == 0
    return folder, said


@pytest.fixture(scope="module")
def calm(local_run):
    return (local_run[0] / "registered.tif").read_bytes()


@pytest.fixture(scope="module")
def tls_config(tmp_path_factory):
    """The manual's settings, under which a local cluster must still start."""
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")
    folder, manual = tmp_path_factory.mktemp("tls"), (ROOT / "docs" / "clusters.md").read_text("utf-8")
    (config,) = re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL)
    (folder / "tls.yaml").write_text(config.replace("/etc/dask", str(folder)))
    certify = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=test -keyout key.pem -out cert.pem"
    subprocess.run(certify.split(), cwd=folder, check=True, capture_output=True)
    shutil.copy(folder / "cert.pem", folder / "ca.pem")
    return folder / "tls.yaml"


def test_processes_give_the_same_raster_listen_on_loopback_and_end(pair, calm, tls_config, tmp_path):
    environment = os.environ | {"DASK_CONFIG": str(tls_config)}
    with registering(pair, tmp_path, "--processes", "--workers", 1, "--dashboard", env=environment) as job:
        link = read_until(job, "Dashboard").split()[-1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
            assert b"Dask" in page.read()
        family = [job, *job.children(recursive=True)]
        listening = {
            one.laddr.ip for member in family for one in member.net_connections() if one.status == "LISTEN"
        }
        assert job.wait() == 0
    assert listening == {"127.0.0.1"} and len(family) >= 2
    assert (tmp_path / "registered.tif").read_bytes() == calm
    wait_for(lambda: not any(one.is_running() and one.status() != "zombie" for one in family))


def test_a_cluster_of_threads_starts_under_those_settings_too(tls_config):
    config = dask.config.merge(dask.config.config, yaml.safe_load(tls_config.read_text()))
    with dask.config.set(config), cluster.local_cluster(1, False, False):
        assert Runner().call(abs, -3) == 3


@pytest.fixture(scope="class")
def running(tmp_path_factory):
    with separate_cluster(tmp_path_factory.mktemp("workers")) as found:
        yield found


class TestSeparateProcesses:
    """These share one cluster, which the last of them ends."""

    @pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
    def test_a_path_that_only_the_client_can_reach_is_named(self, running, run, pair, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        shutil.copy(pair[1], "sar.tif")
        done = run("register", pair[0], "/proc/self/cwd/sar.tif", "-o", "out", "--scheduler", running[0])
        assert done.exit_code == 2 and "the worker at" in done.stderr and "sar.tif" in done.stderr
        done = run(
            "register", *pair, "-o", "/proc/self/cwd/out", "--format", "zarr", "--scheduler", running[0]
        )
        assert done.exit_code == 2 and "cannot write to" in done.stderr and "Reading" not in done.stderr

    def test_a_worker_with_another_version_is_named_before_any_work(self, running, run, pair, tmp_path):
        (tmp_path / "tilereg").mkdir()
        (tmp_path / "tilereg" / "__init__.py").write_text('__version__ = "0.0.1"')
        with distributed.Client(running[0], set_as_default=False) as client:
            with started_worker(running[0], tmp_path):
                client.wait_for_workers(3, timeout=60)
                done = run("register", *pair, "-o", tmp_path / "out", "--scheduler", running[0])
            wait_for(lambda: len(client.nthreads()) == 2)
        assert done.exit_code == 2 and "has tilereg 0.0.1" in done.stderr and "Reading" not in done.stderr

    def test_a_large_call_arrives_whole_and_leaves_blas_one_thread(self, running):
        values = np.arange(100_000)
        with distributed.Client(running[0]):
            assert np.array_equal(Runner().call(np.negative, values), -values)
            assert {pool["num_threads"] for pool in Runner().call(threadpool_info)} == {1}

    def test_workers_write_zarr_to_a_relative_path(self, running, run, pair, saved, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        run("apply", saved / "model.json", pair[1], "-o", "a.zarr", "--scheduler", running[0])
        expected = rioxarray.open_rasterio(saved / "registered.tif", masked=True)
        np.testing.assert_array_equal(xr.open_zarr("a.zarr").registered.round(), expected)

    def test_apply_writes_the_bytes_that_one_thread_writes(self, running, run, pair, saved, tmp_path):
        applying = "apply", saved / "model.json", pair[1], "--resolution", 4, "-o"
        run(*applying, tmp_path / "here.tif", "--workers", 1)
        run(*applying, tmp_path / "there.tif", "--scheduler", running[0])
        assert (tmp_path / "here.tif").read_bytes() == (tmp_path / "there.tif").read_bytes()

    def test_a_mosaic_has_one_threads_bytes_and_its_small_pairs_are_whole_tasks(self, running, run, tmp_path):
        settings = {
            "reference": mosaic_scenes.write_reference(tmp_path),
            "scenes": [mosaic_scenes.write_scene(tmp_path / f"{name}.tif", name) for name in "ab"],
            **mosaic_scenes.FAST,
        }
        here, there = (
            mosaic_scenes.write_job(tmp_path / f"{name}.toml", output=name, **settings)
            for name in ("here", "there")
        )
        run("mosaic", here, "--workers", 1)
        with (
            distributed.Client(running[0], set_as_default=False) as client,
            distributed.get_task_stream(client) as ran,
        ):
            run("mosaic", there, "--scheduler", running[0])
        for name in "mosaic.tif", "sources.tif":
            assert (tmp_path / "here" / name).read_bytes() == (tmp_path / "there" / name).read_bytes()
        names = [one["key"][0].rpartition("-")[0] for one in ran.data]
        assert names.count("match_first_attempt") == 3 and "correlate" not in names

    def test_a_lost_worker_costs_only_its_tasks_and_a_lost_scheduler_is_an_error(
        self, running, pair, calm, tmp_path
    ):
        (address, processes), relative = running, [path.name for path in pair]
        with registering(relative, tmp_path / "a", "--scheduler", address, cwd=pair[0].parent) as job:
            read_until(job, "full resolution")
            time.sleep(0.2)
            processes[1].kill()
            assert job.wait() == 0
        assert (tmp_path / "a" / "registered.tif").read_bytes() == calm

        with registering(pair, tmp_path / "b", "--scheduler", address) as job:
            read_until(job, "Matching")
            processes[0].kill()
            said = job.stderr.read()
            assert job.wait() == 1 and "scheduler was lost" in said and "Traceback" not in said


def test_a_local_run_starts_no_cluster_and_imports_none_of_the_slowest_libraries(local_run):
    imported = {line.rpartition("|")[2].strip() for line in local_run[1]}
    assert "numba" in imported and not imported & {"distributed", "dask.array", "xarray", "rich", "pyogrio"}


def test_an_unreachable_scheduler_is_named(run, pair, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    done = run("register", *pair, "-o", tmp_path / "out", "--scheduler", address := free_address())
    assert done.exit_code == 2 and f"no dask scheduler answers at {address}" in done.stderr


def test_a_killed_client_resumes_unless_the_pixels_have_changed(run, pair, calm, tmp_path):
    moving, out = shutil.copy(pair[1], tmp_path / "sar.tif"), tmp_path / "out"
    with registering([pair[0], moving], out, "--workers", 1) as job:
        read_until(job, "full resolution")
        assert "another run" in run("register", pair[0], moving, "-o", out).stderr
        wait_for(lambda: len({path.name[:65] for path in out.glob(".tilereg/checkpoints/*.npz")}) >= 2)
    assert [path.name for path in out.iterdir()] == [".tilereg"]
    stale = shutil.copytree(out, tmp_path / "stale")
    assert all(
        Store(path.parent).get(path.stem, Matches) is not None for path in out.glob(".tilereg/*/*.npz")
    )

    done = run("register", pair[0], moving, "-o", out, *SMALL_TILES)
    assert "resumed after" in done.stderr and (out / "registered.tif").read_bytes() == calm
    assert not (out / ".tilereg" / "checkpoints").exists()

    before = moving.stat()
    scenes.write(moving, scenes.radar()[:, ::-1])
    os.utime(moving, ns=(before.st_atime_ns, before.st_mtime_ns))
    done = run("register", pair[0], moving, "-o", stale, *SMALL_TILES)
    assert done.exit_code == 3 and "resumed" not in done.stderr


@pytest.mark.parametrize(
    ("stop", "words"), [(signal.SIGINT, ["--processes", "--workers", 1]), (signal.SIGTERM, [])]
)
def test_an_interrupt_leaves_no_output_and_no_process(pair, tmp_path, stop, words):
    with registering(
        pair,
        tmp_path,
        *words,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as job:
        read_until(job, "Matching")
        family = job.children(recursive=True)
        os.killpg(job.pid, stop)
        said = job.stderr.read()
    assert job.returncode == 1 and "Traceback" not in said
    assert {path.name for path in tmp_path.iterdir()} <= {".tilereg"}
    wait_for(lambda: not any(one.is_running() and one.status() != "zombie" for one in family))


def test_a_full_disk_leaves_the_earlier_result(pair, saved, calm, tmp_path):
    room_bytes = len(calm) - 10

    def limited():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, room_bytes))

    out = shutil.copytree(saved, tmp_path / "out")
    with registering(pair, out, "--overwrite", preexec_fn=limited) as job:
        said = job.stderr.read()
        assert job.wait() == 1 and "disk" in said.splitlines()[-1] and "Traceback" not in said
    assert all(
        (out / file.name).read_bytes() == file.read_bytes() for file in saved.glob("*.*") if file.is_file()
    )
    assert json.loads((out / "report.json").read_text())["settings"]["tile_size"] == 1024
    assert not list(out.glob(".tilereg/draft*"))


def test_a_batch_jobs_limits_set_the_number_of_workers(monkeypatch):
    monkeypatch.setattr(machine, "CPU_COUNT", 64)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2048")
    assert (machine.affordable_workers(False), machine.affordable_workers(True)) == (6, 2)

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from distributed.cli import dask_scheduler, dask_worker

from tilereg.cli import main

PIPELINES = Path(__file__).parents[1] / "pipelines"


@pytest.fixture
def launch(pair, saved, tmp_path):
    """Run a launcher on the simulated pair, and compare its raster with the library's."""

    def launched(*words, **variables):
        path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [*words, "register", *pair, "-o", "out"]
        subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PATH": path, **variables}, check=True, timeout=300
        )
        return (tmp_path / "out" / "registered.tif").read_bytes() == (saved / "registered.tif").read_bytes()

    return launched


def test_the_local_launcher_registers(launch):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    assert launch(PIPELINES / "local.sh", PORT=str(port), WORKERS="1")


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_the_slurm_job_script_asks_for_what_was_given_and_runs(launch, tmp_path):
    stand_ins = {
        "sbatch": 'cp "$1" job.sh; setsid bash job.sh >/dev/null 2>&1 & echo "Submitted batch job $!"',
        "scancel": 'kill -- "-$1"',
    }
    for name, line in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{line}\n")
        (tmp_path / name).chmod(0o755)
    options = "--jobs", "1", "--cores", "2", "--queue", "short", "--interface", "lo"
    assert launch(sys.executable, PIPELINES / "slurm.py", *options, "--")
    assert {"#SBATCH -p short", "#SBATCH --cpus-per-task=2"} <= {
        *(tmp_path / "job.sh").read_text().splitlines()
    }


def test_the_kubernetes_commands_parse_and_meet_at_the_service():
    objects = list(yaml.safe_load_all((PIPELINES / "kubernetes.yaml").read_text()))
    pods = [one["spec"]["template"]["spec"] for one in objects if "template" in one["spec"]]
    parsers = {
        "scheduler": dask_scheduler.main,
        "worker": dask_worker.main,
        "register": main.commands["register"],
    }
    commands = (pod["containers"][0]["command"] for pod in pods)
    parsed = {name: parsers[name].make_context(name, words).params for _, name, *words in commands}
    (service,) = (one for one in objects if one["kind"] == "Service")
    address = f"tcp://{service['metadata']['name']}:{parsed['scheduler']['port']}"
    assert parsed["worker"]["scheduler"] == parsed["register"]["scheduler"] == address


def test_each_pod_that_writes_to_a_volume_may_do_so_as_the_images_user():
    (job,) = (
        one for one in yaml.safe_load_all((PIPELINES / "kubernetes.yaml").read_text()) if one["kind"] == "Job"
    )
    nightly = yaml.safe_load((PIPELINES / "mosaic-cronjob.yaml").read_text())["spec"]["jobTemplate"]
    for context in (one["spec"]["template"]["spec"]["securityContext"] for one in (job, nightly)):
        assert (
            context["fsGroup"] and f"--uid {context['runAsUser']} " in (PIPELINES / "Dockerfile").read_text()
        )

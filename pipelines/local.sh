#!/usr/bin/env bash
# Runs a tilereg command on a scheduler and workers of their own, all on loopback. It rehearses a real
# cluster on one machine; for everyday work, tilereg runs on threads and needs no cluster.
#
#   WORKERS=4 pipelines/local.sh register optical.tif sar.tif -o out
set -euo pipefail

address="tcp://127.0.0.1:${PORT:-8786}"
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

export DASK_LOGGING__DISTRIBUTED=error
dask scheduler --host "$address" --no-dashboard --dashboard-address 127.0.0.1:0 &
dask worker "$address" --host 127.0.0.1 --no-dashboard --nworkers "${WORKERS:-2}" --nthreads 1 &
tilereg "$@" --scheduler "$address"

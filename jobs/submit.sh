#!/usr/bin/env bash
# Send one kmeans, opq, encode or index command to a cluster, with this checkout's code:
#
#   jobs/submit.sh kmeans s3://bucket/vectors/ -k 65536 -o s3://bucket/model --workers 32 --threads 4
#
# Ray finds the cluster at RAY_API_SERVER_ADDRESS, by default where `ray dashboard` tunnels to.
set -euo pipefail
if [ $# -eq 0 ]; then
    echo "usage: jobs/submit.sh COMMAND INPUT... -o OUTPUT [OPTION...]" >&2
    exit 2
fi
cd "$(dirname "$0")/.."
export RAY_API_SERVER_ADDRESS="${RAY_API_SERVER_ADDRESS:-http://127.0.0.1:8265}"
exec ray job submit --working-dir jobs --runtime-env-json '{"py_modules": ["re_dist"]}' \
    -- bash run.sh "$@"

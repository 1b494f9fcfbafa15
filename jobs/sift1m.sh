#!/usr/bin/env bash
# SIFT1M from a folder of TEXMEX files: train on sift_learn, index sift_base, and measure recall.
# Options, such as --workers 4, go to both commands; FACTORY replaces the index's kind.
# From the checkout, here or on a cluster whose nodes all see DATA:
#
#   jobs/sift1m.sh DATA OUTPUT
#   ray job submit --working-dir jobs --runtime-env-json '{"py_modules": ["re_dist"]}' \
#       -- bash sift1m.sh s3://bucket/sift s3://bucket/sift-index --workers 4
set -euo pipefail
if [ $# -lt 2 ]; then
    echo "usage: jobs/sift1m.sh DATA OUTPUT [OPTION...]" >&2
    exit 2
fi
data=${1%/} output=${2%/} run=$(dirname "$0")/run.sh
shift 2
bash "$run" index "$data/sift_base.fvecs" --train "$data/sift_learn.fvecs" \
    --factory "${FACTORY:-OPQ16,IVF1024,PQ16}" -o "$output" "$@"
bash "$run" evaluate "$output" --queries "$data/sift_query.fvecs" \
    --truth "$data/sift_groundtruth.ivecs" "$@"

#!/usr/bin/env bash
# An entry point for `ray job submit`: run a command, and resume it if its driver fails.
# Bad input (2), Ctrl-C (130) and `ray job stop` (143) end it at once.
for attempt in 1 2 3; do
    python -m re_dist "$@" --resume
    status=$?
    case $status in 0 | 2 | 130 | 143) break ;; esac
    echo "run.sh: attempt $attempt of 3 ended with $status" >&2
done
exit $status

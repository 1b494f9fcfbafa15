"""Seeded histories of jobs on one index folder, under faults, beside a plain dictionary.

Jobs run in processes of their own, through the public API, and only one runs at a time. A gate
(`gate.py`) stops it at a chosen request: a call to the disk, or an HTTP request to the store. The
history (`history.py`) then reads the folder, asks the dictionary (`dictionary.py`) whether that is
allowed, and goes on with this job, kills it, or runs another.

A seed fixes every choice. The order of the requests that a job makes at once is not fixed, so on a
store a fault may strike a neighbouring request from one run to the next.
"""

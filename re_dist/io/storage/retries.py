"""Trying again, after ever longer pauses, when a failure may pass."""

import random
from collections.abc import Callable
from time import monotonic, sleep
from typing import TypeVar

from re_dist.io.storage.failures import TransientError, explain, is_storage_error
from re_dist.io.storage.protocol import StoreError
from re_dist.io.storage.uris import Login

Value = TypeVar("Value")

RETRY_PAUSES = (0.1, 0.3, 1.0, 2.0, 4.0, 8.0, 16.0)
"""The most seconds before each new attempt. More outlast an outage, and report it later."""
PATIENCE_SECONDS = 120.0
"""No attempt begins this long after the first failure, as each may wait on a silent store."""

_jitter = random.SystemRandom()  # or workers that were throttled together would return together


def retried(action: Callable[[], Value], where: object, login: Login = ()) -> Value:
    """Run `action`, again if its failure may pass, and word that failure."""
    pauses, deadline = iter(RETRY_PAUSES), None
    while True:
        try:
            return action()
        except (OSError, StoreError) as error:
            if not is_storage_error(error):
                raise
            failure = explain(error, where, login)
        deadline = deadline or monotonic() + PATIENCE_SECONDS
        pause = next(pauses, None) if isinstance(failure, TransientError) else None
        if pause is None or monotonic() > deadline:
            # Raised out here, so that no traceback shows the store's unfiltered words.
            raise failure
        sleep(pause * _jitter.uniform(0.5, 1))

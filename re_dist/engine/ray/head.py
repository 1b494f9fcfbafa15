"""The one node of a private Ray, started as `ray start --head` would and joined by `ray.init`.

`ray.init` alone would also start an autoscaler, a log relay and an API server. A private Ray has
no work for them, and they take seconds and some 300 MB.
"""

import logging
import resource
from contextlib import suppress
from typing import Any

from ray._private.node import Node
from ray._private.parameter import RayParams

OPEN_FILES = 65536  # as `ray.init` allows its node


class Head(Node):
    def __init__(self, cpus: int, folder: str) -> None:
        logging.getLogger("ray").setLevel(logging.ERROR)
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, OPEN_FILES)), hard))
        settings = RayParams(
            num_cpus=cpus,
            num_gpus=0,
            temp_dir=folder,
            no_monitor=True,
            include_log_monitor=False,  # type: ignore[arg-type]
        )
        super().__init__(settings, head=True, shutdown_at_exit=False)

    def start_api_server(self, **settings: Any) -> None:
        """Ray has no setting that leaves this one out."""

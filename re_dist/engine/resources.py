"""What a job may use: workers, cores and memory."""

import math
import os
import re
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral

from re_dist.errors import Arg, BadSetting

DEFAULT_TIMEOUT = 120.0  # seconds; shorter finds a hung worker sooner, and may drop a slow one


@dataclass(frozen=True)
class Resources:
    """With no workers and no address, here or in RAY_ADDRESS, the job runs in this process."""

    workers: int | None = None
    address: str | None = None
    threads: int | None = None
    worker_memory: int | str | None = None
    worker_timeout: float | None = None
    local: bool = False
    """Stay in this process even if RAY_ADDRESS is set."""
    min_workers: int | None = None
    worker_disk: int | str | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "threads", "min_workers"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
                raise BadSetting(Arg(name) + f" must be a whole number of 1 or more, not {value!r}")
        if self.worker_timeout is not None and not self.worker_timeout > 0:
            raise BadSetting(
                Arg("worker_timeout") + f" must be above 0, not {self.worker_timeout!r}"
            )
        if self.worker_memory is not None:
            parse_size(self.worker_memory)
        self.disk_bytes  # noqa: B018
        if self.min_workers is not None and not self.uses_ray:
            raise BadSetting(
                Arg("min_workers") + " needs " + Arg("workers") + ", or a cluster to join"
            )
        if self.workers and (self.min_workers or 0) > self.workers:
            raise BadSetting(
                Arg("min_workers") + f" is more than the {self.workers} of " + Arg("workers")
            )

    @property
    def cluster(self) -> str | None:
        """The address of the cluster to join, if one is named."""
        named = self.address or os.environ.get("RAY_ADDRESS")
        return named if named and named != "local" else None  # Ray's word for a new one

    @property
    def uses_ray(self) -> bool:
        return not self.local and (self.workers is not None or self.cluster is not None)

    def for_arrays(self) -> "Resources":
        """For rows that this process holds, which go to a cluster only if the caller asks."""
        return replace(self, local=self.local or (self.workers is None and self.address is None))

    @property
    def memory_bytes(self) -> int | None:
        return None if self.worker_memory is None else parse_size(self.worker_memory)

    @property
    def disk_bytes(self) -> int | None:
        if self.worker_disk is None:
            return None
        return 0 if str(self.worker_disk).strip() == "0" else parse_size(self.worker_disk)

    @property
    def timeout(self) -> float:
        return self.worker_timeout or DEFAULT_TIMEOUT


def parse_size(size: int | str) -> int:
    """Bytes, from a number or from text such as "2GB" (powers of 1000) or "512MiB" (of 1024)."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", str(size).strip().lower())
    if match is None or float(match[1]) == 0:
        raise BadSetting(f"{size!r} is not a size", "write it like 500MB or 2GiB")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return math.ceil(Fraction(match[1]) * (1024 if match[3] else 1000) ** power)

"""What a user may choose about an index, checked once."""

from dataclasses import dataclass, field
from typing import Any

from re_dist.common.checks import require_choice, require_whole
from re_dist.engine.resources import parse_size
from re_dist.errors import Arg, BadSetting
from re_dist.index.model.factory import Factory
from re_dist.index.model.versions import as_text, oldest_reader, parse_version
from re_dist.quantisers.settings import Settings
from re_dist.vectors.metric import METRICS

MOST_SHARDS = 10_000
"""Each holds a copy of the model, and a search maps them all."""
MOST_DEPTH = 1000  # for a recall, whose time to measure grows with the square


@dataclass(frozen=True, kw_only=True)
class IndexSettings:
    """`memory` is what the index may take where it is searched.

    With no `metric`, a new index takes l2. Its parts share `training`, but for its metric.
    """

    factory: str | None = None
    metric: str | None = None
    memory: int | str | None = None
    shards: int | None = None
    train_only: bool = False
    replace: bool = False
    repeated_ids: bool = False
    nearest_codes: bool = False
    target_recall: float | None = None
    k: int | None = None
    oldest_faiss: str | None = None
    training: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        if self.factory is not None:
            object.__setattr__(self, "factory", str(Factory.parse(self.factory)))
        if self.metric is not None:
            require_choice("metric", self.metric, METRICS)
        if self.memory is not None:
            parse_size(self.memory)
        if self.shards is not None:
            require_whole("shards", self.shards, 1, MOST_SHARDS)
            object.__setattr__(self, "shards", int(self.shards))
        check_target(self.target_recall, self.k)
        if self.oldest_faiss is not None:
            needed = oldest_reader(self.factory or "")
            if parse_version(self.oldest_faiss) < needed:
                raise BadSetting(
                    f"{self.factory} needs FAISS {as_text(needed)} or later",
                    "raise " + Arg("oldest_faiss"),
                    "use another factory",
                )
        listless = self.factory is not None and not Factory.parse(self.factory).lists
        if self.target_recall is not None and (listless or self.train_only):
            raise BadSetting(
                Arg("target_recall") + " sets nprobe, so it needs an IVF with rows in it"
            )

    @property
    def memory_bytes(self) -> int | None:
        return None if self.memory is None else parse_size(self.memory)

    def as_json(self) -> dict[str, Any]:
        training = self.training.as_json()
        names = ("seed", "preset", "steps", "mu0", "search", "sample")
        own = {"factory": self.factory, "metric": self.metric, "memory": self.memory_bytes}
        switches = {"train_only": bool(self.train_only), "nearest_codes": bool(self.nearest_codes)}
        own |= {"oldest_faiss": self.oldest_faiss} if self.oldest_faiss else {}
        return own | {"shards": self.shards} | switches | {k: training[k] for k in names}


def check_target(target: float | None, k: int | None) -> None:
    if k is not None:
        require_whole("k", k, 1, MOST_DEPTH)
    if target is not None and not 0 < target <= 1:
        raise BadSetting(Arg("target_recall") + f" must be above 0 and at most 1, not {target}")

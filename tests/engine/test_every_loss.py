"""A worker that is lost in any one call of a job changes nothing in the result."""

import numpy as np
import pytest

from re_dist.cli.main import main
from re_dist.core.sharded import BLOCK
from re_dist.engine.pool import LocalPool, WorkerLost
from tests.index.kit import comparable

COMMANDS = [
    "kmeans -k 40 --steps 4 --max-iter 1 --init random",
    "kmeans -k 5 --steps 2 --max-iter 1 --init k-means++",
    "opq -m 2 --bits 4 --steps 2",
    "rq -m 4 --bits 4 --splits 2 --steps 2 --max-iter 1",
    "index --factory OPQ2,IVF8,PQ2x4fs --steps 1 --preset fast",
]


class Losses:
    """Counts the pool's calls, and loses the result of the one numbered `chosen`."""

    def __init__(self, monkeypatch):
        self.calls, self.chosen = 0, None
        reduce, stream = LocalPool.reduce, LocalPool.stream
        monkeypatch.setattr(LocalPool, "reduce", lambda p, *a: self.passed(p, reduce(p, *a)))
        monkeypatch.setattr(
            LocalPool, "stream", lambda p, *a: (self.passed(p, value) for value in stream(p, *a))
        )

    def passed(self, pool, value):
        self.calls += 1
        if self.calls == self.chosen:
            pool.epoch += 1
            raise WorkerLost("planted")
        return value


@pytest.mark.parametrize("command", COMMANDS)
def test_a_loss_in_any_call_changes_nothing(command, tmp_path, monkeypatch):
    rng, losses = np.random.default_rng(0), Losses(monkeypatch)
    np.save(tmp_path / "rows.npy", rng.normal(size=(2 * BLOCK + 5, 8)).astype(np.float32))
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)  # for speed

    def result(chosen):
        losses.calls, losses.chosen, output = 0, chosen, tmp_path / str(chosen)
        assert main([*command.split(), str(tmp_path / "rows.npy"), "-q", "-o", str(output)]) == 0
        return comparable(output)

    expected, calls = result(None), losses.calls
    assert calls > 5
    assert [chosen for chosen in range(1, calls + 1) if result(chosen) != expected] == []

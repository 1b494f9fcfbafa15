"""`pytest --quick`: one case of every test that needs nothing slow. `make test-quick` runs it.

A test is left out by itself if it names something in `HEAVY`. Mark any other that takes a second or
more with `@pytest.mark.slow`; the run lists its slowest tests.
"""

from pathlib import Path

SLOW_PATHS = (
    "deblurring/test_command.py",
    "deblurring/test_deblur.py",
    "engine/ray",
    "engine/test_every_loss.py",
    "test_manual.py",
)
"""Where most tests are slow."""
HEAVY = {"ray_address", "s3", "gcs", "s3_server", "shared_data", "subprocess"}
"""The fixtures, parameters and names in a test's body that mean Ray, a server or real data."""


def is_slow(item):
    if any(item.path.is_relative_to(Path(__file__).parent / path) for path in SLOW_PATHS):
        return True
    code = item.function.__code__
    cases = item.callspec.params.values() if hasattr(item, "callspec") else ()
    words = [*item.fixturenames, *code.co_names, *code.co_consts, *cases]
    heavy = any(isinstance(word, str) and word in HEAVY for word in words)
    return heavy or item.get_closest_marker("slow") is not None


def quick_ones(items):
    first = {}
    for item in items:
        if not is_slow(item):
            first.setdefault((item.path, item.originalname), item)
    return list(first.values())

"""The reference is made from docstrings and `--help`, so they must describe everything public."""

import argparse
import dataclasses
import inspect
import re

import numpy as np
import pytest

import re_dist
from re_dist.cli.main import build_parser
from re_dist.core.loop import Record
from re_dist.core.schedule import Step
from re_dist.core.sharded import Chunk
from re_dist.fitting import Solution
from re_dist.index.search.opened import Index, Neighbours
from re_dist.registration import Certificate, Registration
from re_dist.sharded import ShardedResult

NAMED = [getattr(re_dist, name) for name in re_dist.__all__]
ESTIMATORS = [each for each in NAMED if hasattr(each, "fit")]
RESULTS = [Certificate, Chunk, Neighbours, Record, Registration, ShardedResult, Solution, Step]


def methods(kind):
    """Those that this package wrote, and not scikit-learn."""
    for name in dir(kind):
        method = inspect.unwrap(getattr(kind, name)) if name[0] != "_" else None
        if inspect.isroutine(method) and method.__code__.co_filename.startswith(
            re_dist.__path__[0]
        ):
            yield method


CALLABLES = [
    *filter(inspect.isfunction, NAMED),
    *ESTIMATORS,
    *(method for kind in (*ESTIMATORS, Index, Registration) for method in methods(kind)),
    Chunk.state,
]


def described(thing, section):
    """The names in one section of a docstring."""
    found = re.search(rf"^{section}:\n((?: .*\n?)+)", inspect.getdoc(thing) or "", re.M)
    return set(re.findall(r"^    (\w+): \S", found[1], re.M)) if found else set()


@pytest.mark.parametrize("thing", CALLABLES, ids=lambda thing: thing.__qualname__)
def test_every_parameter_is_described(thing):
    assert described(thing, "Args") == set(inspect.signature(thing).parameters) - {"self"}


@pytest.mark.parametrize("kind", RESULTS, ids=lambda kind: kind.__name__)
def test_every_field_of_a_result_is_described(kind):
    names = getattr(kind, "_fields", None) or [each.name for each in dataclasses.fields(kind)]
    assert described(kind, "Attributes") == set(names)


@pytest.mark.parametrize("kind", ESTIMATORS, ids=lambda kind: kind.__name__)
def test_every_fitted_attribute_is_described(kind):
    fitted = kind(2, steps=0, max_iter=1).fit(np.random.default_rng(0).random((300, 4)))
    assert {name for name in vars(fitted) if name.endswith("_")} <= described(kind, "Attributes")


def test_every_flag_has_help():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        assert not [action.dest for action in parser._actions if not action.help], name
        assert "example:" in parser.format_help()

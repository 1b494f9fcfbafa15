"""The names that the manual and notebooks of release 0.1.0 show."""

import inspect
import subprocess
import sys
from importlib import import_module

import pytest

import re_dist

PUBLIC = {
    "InputError",
    "JobError",
    "KMeans",
    "OPQ",
    "build_index",
    "deblur",
    "least_squares",
    "re_constant",
    "register",
    "solve_sharded",
}


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_public_names_resolve(name):
    assert name in re_dist.__all__
    assert callable(getattr(re_dist, name))  # and not a subpackage of that name


def test_the_registration_warning_resolves():
    assert issubclass(import_module("re_dist.registration").RegistrationWarning, Warning)


@pytest.mark.parametrize(
    ("module", "name", "arguments"),
    [
        ("re_dist.registration.picture", "before_and_after", ("before", "after", "target")),
        ("re_dist.deblurring.picture", "draw_comparison", ("before", "result")),
    ],
)
def test_the_notebooks_pictures_resolve_and_take_their_arguments(module, name, arguments):
    inspect.signature(getattr(import_module(module), name)).bind(*arguments)


def test_a_moved_module_keeps_only_the_class_that_pickles_name():
    old = import_module("re_dist.problems.registration.goicp")
    assert old.Certificate is import_module("re_dist.registration").Certificate
    assert not hasattr(old, "go_icp")


def test_the_package_runs_as_a_module():
    """As the files under jobs/ run it."""
    command = [sys.executable, "-m", "re_dist", "--version"]
    assert subprocess.check_output(command, text=True).startswith("re-dist ")

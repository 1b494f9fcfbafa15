"""The failures that a user is meant to read."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """The data or a setting cannot be used. It is a `ValueError`, and a command exits with 2."""


class JobError(RuntimeError):
    """A cluster or a disk let the job down. It is a `RuntimeError`, and a command exits with 1."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which did not load ({error}); "
            f'in a clone of re-dist, run: pip install ".[{extra}]"'
        ) from error

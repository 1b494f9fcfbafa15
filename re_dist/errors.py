"""The failures that a user is meant to read."""

import re
from importlib import import_module
from types import ModuleType


def without_logins(text: str) -> str:
    """Without the KEY:SECRET@ of any URI, even one that pathlib left with a single slash."""
    return re.sub(r"(:/+)[^/:@?\s]*:[^@\s]*@", r"\1", text)


class _Readable(Exception):
    """Its message may quote what a user typed, and so is cleared of logins here."""

    def __init__(self, message: object = "") -> None:
        super().__init__(without_logins(str(message)))


class InputError(_Readable, ValueError):
    """The data or a setting cannot be used. It is a `ValueError`, and a command exits with 2."""


class JobError(_Readable, RuntimeError):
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

"""Checks on settings, whose messages name the setting and what it may be."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

from re_dist.errors import Arg, BadSetting


def require_whole(name: str, value: Any, least: int, most: int) -> None:
    """`name` is an argument's, or else it describes a part of one."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) <= most):
        what = Arg(name) if name.isidentifier() else name
        raise BadSetting(what + f" must be a whole number from {least} to {most:,}, not {value!r}")


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise BadSetting(Arg(name) + f" must be one of {', '.join(choices)}, not {value!r}")

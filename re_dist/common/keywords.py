"""Messages name the flags of the command line. A caller from Python also hears their keywords.

Remedies follow a semicolon, with commas between them. Those that need a flag which the caller has
no keyword for are dropped, so the first should need none.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from re_dist.errors import InputError, JobError, Keywords, worded_by

_RENAMED = {"global": "global_search"}
_FLAG = re.compile(r"(?<!\S)--([a-z][a-z-]*)")
_REMEDY = re.compile(r"(?:[;,] (?:[^,;`]|,(?! ))*+(?!`)| \(see [^)]*\))")
_called: ContextVar[Callable[..., Any] | None] = ContextVar("called", default=None)


@contextmanager
def keywords_of(called: Callable[..., Any]) -> Iterator[None]:
    """Around the work of a public function or estimator. An error gains its keywords as a note."""
    token = _called.set(called)
    known = inspect.signature(called).parameters
    try:
        with worded_by(Keywords(frozenset(known))):
            yield
    except (InputError, JobError) as error:
        if len(error.args) == 1:
            error.args = (_REMEDY.sub(_if_usable, str(error)),)
        if hint := _hint(str(error)):
            error.add_note(hint)
        raise
    finally:
        _called.reset(token)


def with_keywords(warning: str) -> str:
    return f"{warning}. {hint}" if (hint := _hint(warning)) else warning


def _if_usable(remedy: re.Match[str]) -> str:
    is_remedy = ";" in remedy.string[: remedy.end()] or remedy[0].startswith(" (")
    return "" if is_remedy and None in _keywords(remedy[0]).values() else remedy[0]


def _hint(message: str) -> str:
    pairs = [f"--{flag} is {name}=" for flag, name in _keywords(message).items() if name]
    return f"In Python, {', and '.join(pairs)}" if pairs else ""


def _keywords(text: str) -> dict[str, str | None]:
    """For each flag in `text`, the caller's keyword, or None if it has none."""
    if (called := _called.get()) is None:
        return {}
    known = inspect.signature(called).parameters
    names = {flag: _RENAMED.get(flag, flag.replace("-", "_")) for flag in _FLAG.findall(text)}
    return {flag: name if name in known else None for flag, name in names.items()}

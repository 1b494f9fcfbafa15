"""Messages name the flags of the command line. A caller from Python also hears their keywords."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from re_dist.errors import InputError, JobError

_RENAMED = {"global": "global_search"}
_called: ContextVar[Callable[..., Any] | None] = ContextVar("called", default=None)


@contextmanager
def keywords_of(called: Callable[..., Any]) -> Iterator[None]:
    """Around the work of a public function or estimator. An error gains its keywords as a note."""
    token = _called.set(called)
    try:
        yield
    except (InputError, JobError) as error:
        if hint := _hint(str(error)):
            error.add_note(hint)
        raise
    finally:
        _called.reset(token)


def with_keywords(warning: str) -> str:
    return f"{warning}. {hint}" if (hint := _hint(warning)) else warning


def _hint(message: str) -> str:
    if (called := _called.get()) is None:
        return ""
    known = inspect.signature(called).parameters
    flags = re.findall(r"(?<!\S)--([a-z][a-z-]*)", message)
    keywords = {flag: _RENAMED.get(flag, flag.replace("-", "_")) for flag in flags}
    pairs = [f"--{flag} is {name}=" for flag, name in keywords.items() if name in known]
    return f"In Python, {', and '.join(pairs)}" if pairs else ""

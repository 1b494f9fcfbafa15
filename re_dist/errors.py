"""The failures that a user is meant to read, and the values that their messages are made of.

    raise InputError("is null", "mend it", "skip it with " + Arg("skip_invalid", True), at=place)

That is a cause, its remedies and its place. The command line words an `Arg` as a flag, and Python
as a keyword. A remedy is left out for a reader who lacks one of its arguments.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from importlib import import_module
from inspect import signature
from types import ModuleType
from typing import Any, Literal, Self, TypeAlias

Kind = Literal[
    "setting", "data", "missing", "denied", "damaged", "exists", "changed", "busy", "memory",
    "installation", "storage", "cluster", "internal",
]  # fmt: skip
Words: TypeAlias = "str | Arg | Phrase | Failure"
Wording: TypeAlias = "Callable[[Arg], str | None]"
"""How a reader writes an argument, or None if they have no such argument."""

_IN_SKLEARN = {"k": "n_clusters", "seed": "random_state"}


def without_logins(text: str) -> str:
    """Without the KEY:SECRET@ of any URI, even one that pathlib left with a single slash."""
    return re.sub(r"(:/+)[^/:@?\s]*:[^@\s]*@", r"\1", text)


class Place(str):
    """Such as "a.csv, line 7". `where` is a path or a place, or else a name such as "the array"."""

    file: str | None
    row: int | None
    line: int | None

    def __new__(
        cls, where: object, part: str = "", *, row: int | None = None, line: int | None = None
    ) -> Self:
        part = part or (f"line {line}" if line else "" if row is None else f"row {row}")
        place = super().__new__(cls, without_logins(f"{where}, {part}" if part else str(where)))
        place.file = place.row = place.line = None
        if isinstance(where, Place):
            vars(place).update(vars(where))
        elif not isinstance(where, str):
            place.file = without_logins(str(where))
        place.row = place.row if row is None else int(row)
        place.line = place.line if line is None else int(line)
        return place


class _Joins:
    def __add__(self: Any, other: Words) -> Phrase:
        return Phrase(self, other)

    def __radd__(self: Any, other: Words) -> Phrase:
        return Phrase(other, self)


@dataclass(frozen=True)
class Arg(_Joins):
    """An argument, by its name in Python, and any value to give it. Join it to text with `+`."""

    name: str
    value: object = None

    def as_keyword(self) -> str:
        return f"`{self.name}`" if self.value is None else f"{self.name}={self.value!r}"


class Phrase(_Joins):
    """Text, arguments and earlier errors in a row. They may quote a user, so logins are removed."""

    def __init__(self, *words: Words) -> None:
        self.parts: list[Words] = []
        for each in words:
            if isinstance(each, Arg) and isinstance(each.value, str):
                each = Arg(each.name, without_logins(each.value))
            elif not isinstance(each, Arg | Phrase | Failure):
                each = without_logins(str(each))
            self.parts += each.parts if type(each) is Phrase else [each]

    def __str__(self) -> str:
        words = [_written(part) if isinstance(part, Arg) else str(part) for part in self.parts]
        if isinstance(self.parts[0], Arg):
            words[0] = words[0].strip("`")  # "mu0 must be …" needs no marks
        return "".join(words)

    def of_type(self, kind: type) -> list[Any]:
        return [part for part in self.parts if isinstance(part, kind)]


class Aside(Phrase):
    """Words within a cause that are left out, like a remedy, if the reader lacks an argument."""

    def __str__(self) -> str:
        return super().__str__() if _usable((Phrase(*self.parts),)) else ""


wording: ContextVar[Wording] = ContextVar("wording", default=Arg.as_keyword)


@contextmanager
def worded_by(chosen: Wording) -> Iterator[None]:
    """Around the work of a command or a public function. If they are nested, the outer one holds.

    An error that leaves is worded again, as it may come from another thread or a worker.
    """
    token = wording.set(chosen if wording.get() is Arg.as_keyword else wording.get())
    try:
        yield
    except Failure as error:
        error.word()
        raise
    finally:
        wording.reset(token)


@dataclass(frozen=True)
class Keywords:
    """The `Wording` of a function that has these parameters. It pickles."""

    names: frozenset[str]

    def __call__(self, argument: Arg) -> str | None:
        known = (name for name in (argument.name, _IN_SKLEARN.get(argument.name)) if name)
        name = next((name for name in known if name in self.names), None)
        return name and Arg(name, argument.value).as_keyword()


def keywords_of(called: Callable[..., Any]) -> AbstractContextManager[None]:
    """Around the work of a public function or estimator, whose messages then name its keywords."""
    return worded_by(Keywords(frozenset(signature(called).parameters)))


def message(cause: Words, *remedies: Words) -> str:
    """Such as "is null; mend it, or skip it", for the present reader. Warnings are made of this."""
    usable = [str(remedy) for remedy in _usable(remedies)]
    if len(usable) > 1:
        usable[-1] = f"or {usable[-1]}"
    return f"{Phrase(cause)}; {', '.join(usable)}" if usable else str(Phrase(cause))


def _usable(remedies: tuple[Words, ...]) -> list[Phrase]:
    phrases = [Phrase(remedy) for remedy in remedies if remedy]
    return [phrase for phrase in phrases if all(map(wording.get(), phrase.of_type(Arg)))]


def _written(argument: Arg) -> str:
    return wording.get()(argument) or argument.as_keyword()


class Failure(_Joins, Exception):
    """A cause that holds an earlier error takes its kind and its place, unless others are given.

    A reader need not know its file: it gives the `line` at most, and `located` adds the rest.
    """

    KIND: Kind

    def __init__(
        self,
        cause: Words = "",
        *remedies: Words,
        at: object = None,
        line: int | None = None,
        kind: Kind | None = None,
    ) -> None:
        self._cause = Phrase(cause)
        self._remedies = tuple(Phrase(remedy) for remedy in remedies if remedy)
        earlier = next(iter(self._cause.of_type(Failure)), None)
        self.kind: Kind = kind or (earlier.kind if earlier else self.KIND)
        self._at: Place | None = None
        self.file: str | None = earlier and earlier.file
        self.row: int | None = earlier and earlier.row
        self.line: int | None = line or (earlier and earlier.line)
        if at is None:
            self.word()
        else:
            self._put(Place(at, line=line))

    def _put(self, place: Place) -> None:
        self._at, self.file, self.row, self.line = place, place.file, place.row, place.line
        self.word()

    def word(self) -> None:
        """Set the message, `remedies` and `argument` for the present reader."""
        earlier, usable = self._cause.of_type(Failure), _usable(self._remedies)
        for error in earlier:
            error.word()
        text = message(self._cause, *usable)
        if self._at is not None:  # a column's name may have several lines
            text = " ".join(f"{self._at}: {text}".splitlines())
        self.args = (text,)
        inherited = [remedy for error in earlier for remedy in error.remedies]
        self.remedies: tuple[str, ...] = (*inherited, *map(str, usable))
        named = [each.name for phrase in (self._cause, *usable) for each in phrase.of_type(Arg)]
        named += [error.argument for error in earlier]
        self.argument: str | None = named[0] if named else None


@contextmanager
def located(where: object) -> Iterator[None]:
    """Around the reading of one file or array, which is the place of any error that has none."""
    try:
        yield
    except Failure as error:
        if error._at is None and error.file is None:
            error._put(Place(where, line=error.line))
        raise


class InputError(Failure, ValueError):
    """The data or a setting cannot be used. It is a `ValueError`, and a command exits with 2.

    Attributes:
        kind: What went wrong, as a string that stays the same in later releases.
            `"setting"`: an argument is out of range, or at odds with another.
            `"data"`: the input cannot be used as it is, or may be read in several ways.
            `"missing"`: nothing is at a path.
            `"denied"`: a path may not be used, or a worker cannot reach it.
            `"damaged"`: a file is cut off, or is not what it should be.
            `"exists"`: the output folder holds something that the job would replace.
            `"changed"`: a file or a job differs from what it was before.
            `"busy"`: another job holds the folder, so a later try may succeed.
            `"memory"`: the job does not fit in the memory that it has.
            `"installation"`: a package is missing, or a file needs a later re-dist.
        argument: The keyword of the first argument that the message names, or None.
        file: The path or URL at fault, without any login, or None.
        row: The row at fault, counted from 0 within `file` or the array, or None.
        line: The line at fault in a text file, counted from 1, or None.
        remedies: What may help, as a tuple of strings. The message ends with them.
    """

    KIND: Kind = "data"


class JobError(Failure, RuntimeError):
    """A cluster or a disk let the job down. It is a `RuntimeError`, and a command exits with 1.

    Attributes:
        kind: What went wrong, as a string that stays the same in later releases.
            `"storage"`: a disk is full, or a disk or a store fails.
            `"cluster"`: Ray cannot be reached, or its workers are too few or were lost.
            `"internal"`: code raised an unforeseen error on a worker, or did not compile.
            `"damaged"`, `"changed"` and `"installation"` are as for `InputError`.
        argument: As for `InputError`, and so are `file`, `row`, `line` and `remedies`.
    """

    KIND: Kind = "cluster"


class BadSetting(InputError):
    KIND = "setting"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module}, which did not load ({error})",
            f'in a clone of re-dist, run: pip install ".[{extra}]"',
            kind="installation",
        ) from error

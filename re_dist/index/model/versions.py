"""What only later releases of FAISS can do."""

import re

import faiss

from re_dist.errors import Arg, BadSetting, InputError

Version = tuple[int, ...]

OLDEST = (1, 8)
"""It reads every other factory. Nothing earlier is tested."""
_SINCE = {"RaBitQ": (1, 15), "HR": (1, 15)}
"""Parts of a factory, by how they begin. Earlier releases lack them, or store them otherwise."""


def installed() -> Version:
    return _numbers(faiss.__version__)


def parse_version(text: object) -> Version:
    """A user's `oldest_faiss`. It must be text, since 1.10 and 1.1 are one number."""
    if isinstance(text, str) and re.match(r"\d+\.\d", text) and _numbers(text) >= OLDEST:
        return _numbers(text)
    raise BadSetting(
        Arg("oldest_faiss") + f" must be a version from '{as_text(OLDEST)}' on, not {text!r}"
    )


def as_text(version: Version) -> str:
    return ".".join(map(str, version))


def oldest_reader(factory: str) -> Version:
    return max([OLDEST, *(since for part, since in _SINCE.items() if _has(factory, part))])


def lacking(factory: str) -> str | None:
    """Why the installed FAISS cannot build or read `factory`, if it cannot."""
    for part, since in _SINCE.items():
        if installed() < since and _has(factory, part):
            return (
                f"{factory}: {part} needs FAISS {as_text(since)} or later, and this is "
                f"{faiss.__version__}; upgrade faiss-cpu, or use another factory"
            )
    return None


def require_supported(factory: str) -> None:
    if cause := lacking(factory):
        raise InputError(cause, kind="installation")


def _has(factory: str, part: str) -> bool:
    return bool(re.search(rf"\b{part}", factory))


def _numbers(text: str) -> Version:
    return tuple(map(int, re.findall(r"\d+", text)[:2]))

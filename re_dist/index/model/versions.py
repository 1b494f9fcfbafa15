"""What only later releases of FAISS can do."""

import re

import faiss

from re_dist.errors import InputError

_SINCE = {"RaBitQ": (1, 15), "HR": (1, 15)}
"""Parts of a factory, by how they begin. Earlier releases lack them, or store them otherwise."""


def installed() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", faiss.__version__)[:2]))


def lacking(factory: str) -> str | None:
    """Why the installed FAISS cannot build or read `factory`, if it cannot."""
    for part, (major, minor) in _SINCE.items():
        if installed() < (major, minor) and re.search(rf"\b{part}", factory):
            return (
                f"{factory}: {part} needs FAISS {major}.{minor} or later, and this is "
                f"{faiss.__version__}; upgrade faiss-cpu, or use another factory"
            )
    return None


def require_supported(factory: str) -> None:
    if cause := lacking(factory):
        raise InputError(cause, kind="installation")

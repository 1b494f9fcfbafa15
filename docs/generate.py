"""MkDocs hooks: the reference from `--help` and the docstrings, and the pages beside docs/."""

import argparse
import inspect
import os
import re
from pathlib import Path
from typing import Any
from unittest import mock

from mkdocs.structure.files import File, Files

import re_dist
from re_dist.cli.main import build_parser
from re_dist.core.loop import Record
from re_dist.core.schedule import Step
from re_dist.core.sharded import Chunk
from re_dist.index.search.opened import Neighbours
from re_dist.registration import Certificate

DOCS = Path(__file__).resolve().parent
ROOT_PAGES = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")
LINK = re.compile(r"\[([^\]]*)\]\((?!https?:)([^)#]+)(#[^)]*)?\)")


def on_files(files: Files, config: Any) -> Files:
    for name in ROOT_PAGES:
        files.append(File.generated(config, name, abs_src_path=str(DOCS.parent / name)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    for mark, write in (("<!-- commands -->", _commands), ("<!-- python -->", _python)):
        if mark in markdown:
            markdown = markdown.replace(mark, write())
    source, place = Path(page.file.abs_src_path).parent, (DOCS / page.file.src_uri).parent
    return LINK.sub(lambda link: _for_the_site(link, source, place), markdown)


def _for_the_site(link: re.Match[str], source: Path, place: Path) -> str:
    """Links are written for the repository. One to a file that the site lacks names its path."""
    target = (source / link[2]).resolve()
    if target.parent == DOCS.parent and target.name in ROOT_PAGES:
        target = DOCS / target.name
    if target.is_relative_to(DOCS) or not target.exists():
        return f"[{link[1]}]({os.path.relpath(target, place)}{link[3] or ''})"
    path = f"`{target.relative_to(DOCS.parent)}`"
    return path if link[1].strip("`") in path else f"{link[1]} ({path})"


def _commands() -> str:
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    with mock.patch.dict(os.environ, COLUMNS="82", NO_COLOR="1"):
        texts = {name: parser.format_help() for name, parser in commands.choices.items()}
    return "\n".join(f"## re-dist {name}\n\n```text\n{text}```\n" for name, text in texts.items())


def _python() -> str:
    """Each public name, and after a function the class of ours that it returns."""
    shown: list[Any] = []
    for name in re_dist.__all__:
        shown.append(public := getattr(re_dist, name))
        result = inspect.get_annotations(public).get("return")
        if getattr(result, "__module__", "").startswith("re_dist"):
            shown.append(result)
    shown += [Neighbours, Certificate, Record, Step, Chunk]  # users meet these within the others
    entries = (f"::: {one.__module__}.{one.__name__}\n" for one in shown)
    return "\n".join(entries) + "    options: {members: [state]}\n"  # the rest of Chunk is ours

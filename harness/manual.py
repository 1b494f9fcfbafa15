"""Finding the examples in a page of the manual, and following them."""

import re
import shlex

from re_dist.cli.main import build_parser, main

Example = str | list[str]
"""A block of Python, or the words of a command."""


def examples(page: str) -> list[Example]:
    """A page's Python blocks and its `re-dist` commands, in order."""
    found = []
    for language, text in re.findall(r"^```(python|sh)\n(.*?)^```", page, re.M | re.S):
        if language == "python":
            found.append(text)
            continue
        lines = (shlex.split(line, comments=True) for line in text.replace("\\\n", "").splitlines())
        found += [words[1:] for words in lines if words[:1] in (["re-dist"], ["jobs/submit.sh"])]
    return found


def follow(example: Example, names: dict, page: str) -> None:
    """Python runs among the page's `names`. A command that needs a bucket is only parsed."""
    if isinstance(example, str):
        exec(compile(example, page, "exec"), names)
    elif any("://" in word for word in example):
        build_parser().parse_args(example)
    else:
        assert main(example) == 0, example

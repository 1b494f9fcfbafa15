"""Writes measured figures into the manual."""

import re
from pathlib import Path


def publish(page: Path, text: str) -> None:
    """Put `text` between the page's two marks."""
    marked = r"(?<=<!-- make bench -->\n).*(?=<!-- end of make bench -->)"
    page.write_text(re.sub(marked, lambda _: f"\n{text}\n", page.read_text(), flags=re.S))

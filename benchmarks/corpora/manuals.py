"""Software manuals from Debian 12 as a constructed task: a heading should find the paragraphs under it.

The text is real, and belongs to each package's authors under that package's licence. The queries are not a log.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import lxml.html

from benchmarks.corpora.data_set import write_data_set
from benchmarks.corpora.debian_packages import package_files

PACKAGES = (
    "linux-doc-6.1",
    "openjdk-17-doc",
    "qtbase5-doc-html",
    "python3.11-doc",
    "postgresql-doc-15",
    "python-scipy-doc",
    "python-pandas-doc",
    "libboost1.81-doc",
    "libreoffice-help-en-us",
)
_HEADINGS = ("h1", "h2", "h3", "h4", "h5", "h6")
_FEWEST_WORDS = 8  # of a paragraph; shorter ones are mostly labels and links
_MOST_QUERY_WORDS = 12
# A heading on more pages than this, such as "Parameters", is part of a page's layout and names no topic.
_MOST_PAGES = 10
_SECTION_NUMBER = re.compile(r"^(Chapter )?([A-Z]\.)?[\d.]*\d\.? ")
_ANCHOR_SIGNS = " ¶#\uf0c1"


def _paragraphs(page: bytes) -> Iterator[tuple[str, str]]:
    """Each paragraph, after the nearest heading above it."""
    heading = ""
    for element in lxml.html.fromstring(page, parser=lxml.html.HTMLParser(encoding="utf-8")).iter(
        *_HEADINGS, "p", "div"
    ):
        if element.tag == "div" and (element.get("class") != "block" or element.find("p") is not None):
            continue  # only Javadoc writes paragraphs as blocks
        words = element.text_content().split()
        if element.tag in _HEADINGS:
            heading = _SECTION_NUMBER.sub("", " ".join(words)).strip(_ANCHOR_SIGNS)
        elif len(words) >= _FEWEST_WORDS:
            yield heading, " ".join(words)


def write_manuals(folder: Path) -> None:
    ids: dict[str, str] = {}
    links: list[tuple[str, str]] = []
    pages: dict[str, set[str]] = defaultdict(set)
    for package in PACKAGES:
        # The kernel's translations are left out, since the set is English.
        for path, page in package_files(package, lambda path: path.endswith(".html") and "/translations/" not in path):
            for heading, text in _paragraphs(page) if page.strip() else ():
                pages[heading.casefold()].add(path)
                if text not in ids:  # a repeated paragraph belongs to its first heading
                    ids[text] = f"p{len(ids)}"
                    links.append((heading, ids[text]))
    topical = (
        (heading, key)
        for heading, key in links
        if 0 < len(heading.split()) <= _MOST_QUERY_WORDS and len(pages[heading.casefold()]) <= _MOST_PAGES
    )
    write_data_set(folder, ({"id": key, "text": text} for text, key in ids.items()), topical)

"""The release number, and a digest that tells two builds of one release apart."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable

__version__ = "0.4.0"


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            yield entry.read_bytes().replace(b"\r\n", b"\n")
        elif entry.is_dir() and entry.name.isidentifier() and entry.name != "__pycache__":
            yield from _sources(entry)


@cache
def source_digest(matching: bytes = b"") -> str:
    """A digest of the package's source files in which a regular expression is found."""
    sources = filter(re.compile(matching).search, _sources(resources.files("rattus_dist")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:10]


def build() -> str:
    return f"{__version__}+{source_digest()}"

"""Names for the queues that a problem file can hold, from whatever a log calls its kinds."""

import re
import unicodedata
from collections.abc import Iterable

from setupq_env.files.records import SUMMARY
from setupq_train.output.text import plain

_LONGEST_NAME = 150


def queue_names(kinds: Iterable[str]) -> list[str]:
    """The kinds' own names, unless the reader of a sheet would take one for a total or a comment, or two are alike."""
    names: dict[str, str] = {}  # by the name in lower case
    for kind in kinds:
        stem = plain(unicodedata.normalize("NFC", kind), _LONGEST_NAME)
        if SUMMARY.fullmatch(stem) or re.match(r"#(\D|$)", stem):
            stem = f"kind {stem}"
        name = stem
        copy = 1
        while name.casefold() in names:
            copy += 1
            name = f"{stem} {copy}"
        names[name.casefold()] = name
    return list(names.values())

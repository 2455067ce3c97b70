"""Where a report saves its card and its full table. People edit these files, and an edited one is never replaced.

A file is ours to replace if it has the checksum that the folder's report.json gives for that rule.
"""

import hashlib
import json
import logging
import re
from collections.abc import Iterable
from itertools import chain, count
from pathlib import Path

from setupq_train.policies import CARD, TUNED, entry

STEMS = {TUNED: "rule", CARD: "card"}  # the name of each rule's file, by its key in report.json
_MOST_BYTES = 10**8  # more than a rule for a thousand queues

_log = logging.getLogger("setupq")


def _digest(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() if path.stat().st_size < _MOST_BYTES else None
    except OSError:
        return None


def replaceable_rules(report: Path, inputs: Iterable[str]) -> list[str]:
    """The rule files beside this report.json that are as it left them, and that the present run does not read."""
    read = {Path(source).resolve() for source in inputs}
    return [path.name for kind in STEMS for path in _unedited(report, kind) if path.resolve() not in read]


def _unedited(report: Path, kind: str) -> list[Path]:
    try:
        earlier = json.loads(report.read_bytes())
        digest = str(earlier["policies"][earlier[kind]]["sha256"])
    except (OSError, ValueError, LookupError, TypeError):
        return []
    names = re.compile(rf"{STEMS[kind]}(-tuned(-[0-9]+)?)?\.csv")
    return [path for path in report.parent.iterdir() if names.fullmatch(path.name) and _digest(path) == digest]


def rule_file_name(folder: Path, kind: str, content: bytes, replaceable: list[str]) -> str:
    """Such as card.csv. If that file is the user's, it is card-tuned.csv, or else card-tuned-2.csv and so on."""
    stem = STEMS[kind]
    usual = f"{stem}.csv"
    names = chain([usual, f"{stem}-tuned.csv"], (f"{stem}-tuned-{k}.csv" for k in count(2)))
    same = hashlib.sha256(content).hexdigest()
    name = next(
        name for name in names if name in replaceable or not (folder / name).exists() or _digest(folder / name) == same
    )
    if name != usual:
        _log.warning("%s is yours, and is kept as it is. We saved %s as %s.", folder / usual, entry(kind).phrase, name)
    return name

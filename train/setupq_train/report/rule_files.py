"""Where a report saves its tuned rule. People edit that file, and an edited one is never replaced.

A file is ours to replace if it has the checksum that the folder's report.json gives for the tuned rule.
"""

import hashlib
import json
import re
from collections.abc import Iterable
from itertools import chain, count
from pathlib import Path

RULE_FILE = "rule.csv"
_NAMES = re.compile(r"rule(-tuned(-[0-9]+)?)?\.csv")
_MOST_BYTES = 10**8  # more than a rule for a thousand queues


def _digest(path: Path) -> str | None:
    try:
        return hashlib.sha256(path.read_bytes()).hexdigest() if path.stat().st_size < _MOST_BYTES else None
    except OSError:
        return None


def replaceable_rules(report: Path, inputs: Iterable[str]) -> list[str]:
    """The rule files beside this report.json that are as it left them, and that the present run does not read."""
    try:
        earlier = json.loads(report.read_bytes())
        digest = str(earlier["policies"][earlier["tuned"]]["sha256"])
    except (OSError, ValueError, LookupError, TypeError):
        return []
    read = {Path(source).resolve() for source in inputs}
    saved = [path for path in report.parent.iterdir() if _NAMES.fullmatch(path.name) and path.resolve() not in read]
    return [path.name for path in saved if _digest(path) == digest]


def rule_file_name(folder: Path, content: bytes, replaceable: list[str]) -> str:
    """rule.csv, or if that is the user's, the first of rule-tuned.csv, rule-tuned-2.csv and so on that is not."""
    names = chain([RULE_FILE, "rule-tuned.csv"], (f"rule-tuned-{k}.csv" for k in count(2)))
    same = hashlib.sha256(content).hexdigest()
    return next(
        name for name in names if name in replaceable or not (folder / name).exists() or _digest(folder / name) == same
    )

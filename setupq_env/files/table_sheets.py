"""Which sheets of a workbook hold from-to tables, and of what."""

import re
from collections.abc import Mapping

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Names, Sheet, squeezed
from setupq_env.files.frame import Frame
from setupq_env.files.labels import Label, kind_among
from setupq_env.files.tables import only_sheet

_TITLE = re.compile(r"(?:setup|changeover|switchover)(time|cost)s?(?:matrix|table)?(?:[(\[].*)?")


def key_in_title(title: str) -> str | None:
    """setup_times or setup_costs, if the title says just that, in these or like words."""
    match = _TITLE.fullmatch(squeezed(title))
    return f"setup_{match[1]}s" if match else None


def table_keys(sheets: Mapping[str, Sheet], names: Names) -> dict[str, str | None]:
    """The sheets with a square table of the queues, and the key that each one's words give it, if they do."""
    keys = {}
    for title, sheet in sheets.items():
        try:
            frame = Frame(sheet.top, names)
        except ProblemError:
            continue
        if frame.is_table:
            name = Label.of_name(title, "sheet")
            keys[title] = key_in_title(title) or kind_among([name]) or kind_among([name, *frame.labels])
    return keys


def sheet_of(key: str, sheets: Mapping[str, Sheet], names: Names) -> str:
    """The sheet to read for a key that names a whole workbook."""
    if len(sheets) == 1:
        return next(iter(sheets))
    keys = table_keys(sheets, names)
    titles = [title for title in sheets if (keys.get(title) or key_in_title(title)) == key]
    titles = titles or [title for title, kind in keys.items() if kind is None]
    return only_sheet({title: sheets[title] for title in titles}, f"a from-to table of {key}")

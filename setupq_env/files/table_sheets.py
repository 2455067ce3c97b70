"""Which sheets of a workbook hold from-to tables, and of what."""

import re
from collections.abc import Mapping

from setupq_env.errors import ProblemError
from setupq_env.files.cells import Names, Sheet, squeezed
from setupq_env.files.frame import Frame
from setupq_env.files.labels import Label, kind_among
from setupq_env.files.pair_list import find_pair_header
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
        if find_pair_header(sheet.top, names) is not None:
            continue
        try:
            frame = Frame(sheet.top, names)
        except ProblemError:
            continue
        if frame.is_table:
            name = Label.of_name(title, "sheet")
            keys[title] = key_in_title(title) or kind_among([name]) or kind_among([name, *frame.labels])
    return keys


def pair_list_keys(sheets: Mapping[str, Sheet], names: Names) -> dict[str, set[str]]:
    """The sheets with a list of pairs, and the keys that each one's title, or else its headings, speak of."""
    keys = {}
    for title, sheet in sheets.items():
        if (index := find_pair_header(sheet.top, names)) is not None:
            named = key_in_title(title) or kind_among([Label.of_name(title, "sheet")])
            headed = (kind_among([Label.of(cell)]) for row in sheet.top[: index + 1] for cell in row)
            keys[title] = {named} if named else set(filter(None, headed))
    return keys


def sheet_of(key: str, sheets: Mapping[str, Sheet], names: Names) -> str:
    """The sheet to read for a key that names a whole workbook."""
    if len(sheets) == 1:
        return next(iter(sheets))
    keys = table_keys(sheets, names)
    titles = [title for title in sheets if (keys.get(title) or key_in_title(title)) == key]
    lists = pair_list_keys(sheets, names)
    titles = titles or [title for title, kind in keys.items() if kind is None]
    titles = titles or [title for title, kinds in lists.items() if key in kinds or not kinds]
    return only_sheet({title: sheets[title] for title in titles}, f"a from-to table of {key}")

"""A folder of results: checked before the work, and replaced as a whole after it."""

import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

from setupq_env import SetupqError
from setupq_env.files.storage import writable_folder, write_atomically


def _refusal(path: Path, error: OSError) -> SetupqError:
    held = isinstance(error, PermissionError)
    remedy = "If it is open in Excel or another program, close it there." if held else "Choose another place."
    return SetupqError(f"Cannot replace {path}: {error.strerror}. {remedy}")


def check_output_files(folder: Path, names: Iterable[str], inputs: Iterable[str | os.PathLike[str]] = ()) -> None:
    """Refuse a file that could not be written, or that would take the place of one of the `inputs`."""
    writable_folder(folder)
    sources = [source for source in inputs if os.path.exists(source)]
    for path in filter(os.path.exists, (folder / name for name in names)):
        if path.is_dir():
            raise SetupqError(f"Cannot write the file {path}: a folder has that name. Choose another place.")
        if any(map(path.samefile, sources)):
            raise SetupqError(f"Writing {path} would replace an input's own file. Choose another place.")
        try:
            path.replace(path)  # changes nothing, but Windows refuses it while another program holds the file
        except OSError as error:
            raise _refusal(path, error) from None


def write_files(folder: Path, contents: Mapping[str, str | bytes | None]) -> None:
    """Replace all of these files or none. A content of None removes the file.

    Every old file is moved aside before any new one is moved in, so not even a kill leaves the two mixed.
    """
    check_output_files(folder, contents)
    spare = writable_folder(folder / f".{uuid.uuid4().hex}.partial")
    new = {name: content for name, content in contents.items() if content is not None}
    moves = [(name, folder / name, spare / f"old-{name}") for name in contents if os.path.lexists(folder / name)]
    moves += [(name, spare / name, folder / name) for name in new]
    with ExitStack() as undo:
        undo.callback(_discard, spare, new)
        for name, content in new.items():
            write_atomically(spare / name, content)
        for name, origin, target in moves:
            try:
                origin.replace(target)
            except OSError as error:
                raise _refusal(folder / name, error) from None
            undo.callback(target.replace, origin)
        undo.pop_all()
    shutil.rmtree(spare, ignore_errors=True)


def _discard(spare: Path, names: Iterable[str]) -> None:
    """Remove the new files. Should an old one have failed to move back, it is kept, and its folder with it."""
    for name in names:
        (spare / name).unlink(missing_ok=True)
    if not any(spare.iterdir()):
        spare.rmdir()

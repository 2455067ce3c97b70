"""Writing files so that an interruption leaves the old file or the new one, never part of either."""

import os
import uuid
from pathlib import Path

from setupq_env.errors import SetupqError


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` with `content`; text is written as UTF-8."""
    path = Path(path)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        try:
            with partial.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        held = isinstance(error, PermissionError) and os.path.lexists(path)  # Windows cannot replace an open file
        remedy = "Close it in other programs, or write elsewhere" if held else "Choose another place, or make room"
        raise SetupqError(f"Cannot write {path}: {error.strerror}. {remedy}.") from None


def writable_folder(path: str | os.PathLike[str]) -> Path:
    """Create the folder and try a write in it, so that long work does not end with nowhere to go."""
    folder = Path(path)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # tempfile is not used, because on Windows it takes "access denied" for a name in use, and keeps trying others.
        trial = folder / f".{uuid.uuid4().hex}.partial"
        trial.open("xb").close()
        trial.unlink()
    except OSError as error:
        reason = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise SetupqError(f"Cannot write to the folder {folder}: {reason}. Choose another folder.") from None
    return folder

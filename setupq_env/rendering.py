"""Drawing one copy of the system, as text or as a picture: a row for each queue, a mark for each job."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from setupq_env.model.problem import Problem
from setupq_env.simulator.system import System

RENDER_MODES = ("ansi", "rgb_array")
_MOST_JOBS = 40
_LONGEST_NAME = 18
_ROW = 32
_WIDTH = 640
_JOB = 10
_INK = "#222222"
_PRESENT = "#0072b2"
_WAITING = "#999999"
_BAND = "#e3f0f8"


def render(problem: Problem, system: System, copy: int, mode: str | None) -> str | NDArray[np.uint8] | None:
    if mode is None:
        return None
    machine = system.machines[copy]
    queues = system.queues[copy]
    title = (
        f"time {machine['clock']:.6g}   holding cost {queues['area'] @ problem.holding_costs:.6g}   "
        f"set-up cost {machine['setup_cost']:.6g}"
    )
    rows = list(zip(map(_label, problem.names), queues["length"].tolist(), strict=True))
    return (_text if mode == "ansi" else _picture)(title, rows, int(machine["position"]))


def _label(name: str) -> str:
    name = "".join(character if character.isprintable() else " " for character in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _text(title: str, rows: list[tuple[str, int]], position: int) -> str:
    width = max(len(name) for name, _ in rows)
    lines = [title]
    for k, (name, length) in enumerate(rows):
        jobs = "#" * min(length, _MOST_JOBS) + "+" * (length > _MOST_JOBS)
        lines.append(f"{'>' if k == position else ' '} {name:<{width}} {length:>4} {jobs}".rstrip())
    return "\n".join(lines) + "\n"


@cache
def _font() -> Any:
    """matplotlib's DejaVu Sans, which covers more scripts than Pillow's own font, found without importing it."""
    from PIL import ImageFont

    spec = find_spec("matplotlib")
    path = Path(spec.origin if spec and spec.origin else "").parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(str(path), 13) if path.is_file() else ImageFont.load_default(13)


def _picture(title: str, rows: list[tuple[str, int]], position: int) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw

    image = Image.new("RGB", (_WIDTH, _ROW * (len(rows) + 1)), "white")
    draw = ImageDraw.Draw(image)
    draw.text((8, _ROW // 2), title, _INK, _font(), anchor="lm")
    for k, (name, length) in enumerate(rows):
        middle = _ROW * (k + 1) + _ROW // 2
        if k == position:
            draw.rectangle((0, middle - _ROW // 2, _WIDTH, middle + _ROW // 2 - 1), _BAND)
            draw.polygon([(8, middle - 6), (18, middle), (8, middle + 6)], _PRESENT)
        while _font().getlength(f"{name}  {length}") > 186:
            name = name[:-2] + "…"
        draw.text((26, middle), name, _INK, _font(), anchor="lm")
        draw.text((212, middle), str(length), _INK, _font(), anchor="rm")
        for job in range(min(length, _MOST_JOBS)):
            left = 220 + job * _JOB
            draw.rectangle((left, middle - 8, left + _JOB - 3, middle + 8), _PRESENT if k == position else _WAITING)
        if length > _MOST_JOBS:
            draw.text((222 + _MOST_JOBS * _JOB, middle), "+", _INK, _font(), anchor="lm")
    return np.array(image)

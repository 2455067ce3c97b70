"""The manual's examples run, its links lead somewhere, and its API page is the docstrings'."""

import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import typer

from setupq_baselines import tune, tune_card, tune_wheel
from setupq_train import cli

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page
    for page in [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
}
PROGRAMS = {
    name: "\n".join(blocks)
    for name, page in PAGES.items()
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE))
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_examples_run(name, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    program = PROGRAMS[name].replace(".learn(200_000)", ".learn(2000)")  # a full run takes minutes
    program = program.replace('regret("paper-25", model)', 'regret("paper-25", model, jobs=20_000)')
    program = program.replace("jobs=200_000, solution", "jobs=20_000, solution")
    (tmp_path / "page.py").write_text(program, encoding="utf-8")
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def shell_lines(page):
    blocks = re.findall(r"^```(?:sh|bash)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [words for line in "".join(blocks).replace("\\\n", "").splitlines() if (words := shlex.split(line, True))]


COMMANDS = [words[1:] for page in PAGES.values() for words in shell_lines(page) if words[0] == "setupq"]


def test_each_command_has_the_flags_that_the_manual_gives_it():
    commands = typer.main.get_command(cli.app).commands
    assert len(COMMANDS) > 10
    for name, *arguments in COMMANDS:
        commands[name].make_context(name, arguments)
    modules = {words[2] for page in PAGES.values() for words in shell_lines(page) if words[:2] == ["python", "-m"]}
    benchmarks = [module for module in modules if module.startswith("benchmarks.")]
    assert benchmarks and [name for name in benchmarks if not (ROOT / f"{name.replace('.', '/')}.py").exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["README.md", "docs/your-machine.md"])
def test_the_quick_commands_run_in_the_order_given(name, tmp_path, monkeypatch):
    """Training and sweeps take minutes, so the first is left out of a command and the second is skipped."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    for tuner in (tune, tune_wheel, tune_card):
        monkeypatch.setattr(f"setupq_train.comparison.tuning.{tuner.__name__}", partial(tuner, effort=0.02))
    quick = [words[1:] for words in shell_lines(PAGES[name]) if words[0] == "setupq" and "--agent" not in words]
    quick = [
        [word for word in words if word != "--train"] + (["--jobs", "1e5"] if words[0] == "compare" else [])
        for words in quick
        if words[0] in ("init", "fit", "compare", "solve", "decide")
    ]
    assert quick and [words for words in quick if cli.run(words)] == []


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in re.findall(r"^#+ (.*)", prose, re.M)}


def test_links_and_their_anchors_lead_somewhere():
    broken, count = [], 0
    for page in PAGES.values():
        for path, anchor in re.findall(r"\]\(([^):# ]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
            target, count = page.parent / path if path else page, count + 1
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert count > 50 and broken == []


@pytest.mark.slow
def test_the_api_page_is_current_and_describes_every_public_name():
    api = runpy.run_path(ROOT / "docs" / "make_api.py")
    assert api["PAGE"].read_text("utf-8") == api["page"](), "run: python docs/make_api.py"
    undescribed = []
    for module, values in api["exported"]():
        for name, value in values.items():
            if not (value.__doc__ if callable(value) else f"`{name}`" in module.__doc__):
                undescribed.append(name)
            if inspect.isclass(value):
                words = "".join(base.__doc__ or "" for base in value.__mro__)
                undescribed += [
                    f"{name}.{each}" for each in api["attributes"](value) if not re.search(rf"`{each}\b", words)
                ]
                undescribed += [f"{name}.{each}" for each, member in api["methods"](value) if not member.__doc__]
    assert undescribed == []

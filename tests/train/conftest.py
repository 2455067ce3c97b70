"""Fixtures for the tests of the command and its reports."""

import json
import shutil
from functools import cache

import pytest

from setupq_baselines import lower_bound, tune, tune_card, tune_wheel
from setupq_train import cli
from setupq_train.comparison import bounds, tuning
from setupq_train.tasks import measurements


def quick(tuner):
    tuned = cache(lambda problem, seed: tuner(problem, seed, effort=0.02))
    return lambda problem, seed, progress: tuned(problem, seed)


QUICK_TUNERS = {"tune": quick(tune), "tune_wheel": quick(tune_wheel), "tune_card": quick(tune_card)}


@cache
def quick_bound(problem):
    return lower_bound(problem, max_seconds=0.5)


@pytest.fixture(scope="module", autouse=True)
def quick_tuning_and_bounds():
    """They have tests of their own, so here each runs once for a problem, at a small share of its usual effort."""
    with pytest.MonkeyPatch.context() as patch:
        for name, tuner in QUICK_TUNERS.items():
            patch.setattr(tuning, name, tuner)
        for module in (bounds, measurements):
            patch.setattr(module, "lower_bound", lambda problem, max_seconds=None: quick_bound(problem))
        yield


@pytest.fixture(autouse=True)
def no_remembered_advice(monkeypatch, tmp_path):
    monkeypatch.setattr("setupq_train.advice.memory.folder", lambda: tmp_path / "cache" / "advice")


@pytest.fixture
def no_plots(monkeypatch):
    """They take most of a report's time, and have tests of their own."""
    monkeypatch.setattr("setupq_train.report.maps._draw", lambda *arguments: "")
    monkeypatch.setattr("setupq_train.report.timeline._draw", lambda *arguments: "")
    monkeypatch.setattr("setupq_train.report.maps._STEPS", 40)
    monkeypatch.setattr("setupq_train.report.timeline._MOST_STEPS", 40)


def refuse_constant(name):
    raise AssertionError(f"{name} is not strict JSON")


@pytest.fixture
def setupq(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, check its exit code, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, code=0):
        exit_code = cli.run([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert exit_code == code, printed.err
        if "--json" in arguments and code == 0:
            return json.loads(printed.out, parse_constant=refuse_constant)
        return printed

    return run


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    executable = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if executable is None:
        pytest.skip("no Chromium on PATH, so the report is not tried in a browser")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with playwright.sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=executable, args=quiet)
        yield chromium
        chromium.close()

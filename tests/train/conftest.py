"""Fixtures for the tests of the command and its reports."""

import json
import shutil
from functools import partial

import pytest

from setupq_baselines import lower_bound, tune
from setupq_train import cli
from setupq_train.comparison import bounds, tuning
from setupq_train.tasks import measurements


@pytest.fixture(scope="module", autouse=True)
def quick_tuning_and_bounds():
    """They have tests of their own, so here they run at a small share of their usual effort."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (tuning, measurements):
            patch.setattr(module, "tune", partial(tune, effort=0.02))
        patch.setattr(bounds, "lower_bound", lambda problem, max_seconds: lower_bound(problem, max_seconds=1.5))
        patch.setattr(measurements, "lower_bound", partial(lower_bound, max_seconds=1.5))
        yield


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

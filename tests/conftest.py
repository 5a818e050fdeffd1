import json
import os
from pathlib import Path

import pytest
from click.testing import CliRunner

os.environ["MPLBACKEND"] = "agg"

SHARED = Path(__file__).resolve().parents[2] / "shared"


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the long checks")
    parser.addoption("--cmdstan", action="store_true", help="run only CmdStan's tests, and fail without it")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--cmdstan"):
        items[:] = [item for item in items if _get_parameters(item).get("engine") == "cmdstan"]
    if not config.getoption("--long"):
        for item in items:
            if item.get_closest_marker("long"):
                item.add_marker(pytest.mark.skip(reason="a long check: run it with --long"))


def _get_parameters(item):
    return item.callspec.params if hasattr(item, "callspec") else {}


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and of data that may not be redistributed."""
    if not (SHARED / "reference").is_dir():
        pytest.skip("needs the reference values and restricted data in ../shared")
    return SHARED


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def run():
    """Run the command line in this process. A traceback fails the test."""
    from claimcast.cli.main import main

    return lambda *arguments: CliRunner().invoke(
        main, [str(word) for word in arguments], catch_exceptions=False
    )


@pytest.fixture
def run_json(run):
    """Run a command that must exit with `exit_code`, and return its JSON."""

    def call(*arguments, exit_code=0):
        result = run(*arguments, "--json")
        assert result.exit_code == exit_code, result.output
        return json.loads(result.stdout)

    return call


@pytest.fixture(params=["embedded", "cmdstan"])
def engine(request):
    """Each engine's name. CmdStan is skipped where there is none."""
    import claimcast as cc
    from claimcast.bayes.engines.selection import load_engine

    try:
        load_engine(request.param)
    except cc.EngineError as error:
        if request.config.getoption("--cmdstan"):
            raise
        pytest.skip(str(error).partition(". ")[0])
    return request.param

import itertools
import textwrap

import pytest

from tests.inputs.samples import SAMPLES, save_rows


@pytest.fixture(params=SAMPLES)
def sample(request):
    return SAMPLES[request.param]


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    """Saves rows in each of the two formats."""
    return lambda rows, separator=",": save_rows(tmp_path / f"table.{request.param}", rows, separator)


@pytest.fixture
def file(tmp_path):
    """Saves text, in which " / " also ends a line."""
    numbers = itertools.count()

    def write(text, encoding="utf-8"):
        path = tmp_path / f"file{next(numbers)}.csv"
        path.write_bytes(textwrap.dedent(text).replace(" / ", "\n").encode(encoding))
        return path

    return write

from itertools import count

import numpy as np
import pytest

import claimcast as cc


@pytest.fixture(scope="session")
def insurer():
    columns = {"value": "cumulative_paid", "incurred": "cumulative_incurred"}
    whole = cc.read_triangles(cc.example_path("schedule_p_five_lines"), columns=columns, valued_at=1997)
    return whole.select(["commercial_auto", "workers_compensation"])


@pytest.fixture(scope="session")
def auto(insurer):
    return insurer.select("commercial_auto")


@pytest.fixture
def small():
    """Factors of 2 and 1.5, so that every figure can be worked out by hand."""
    cells = [[100, 200, 300], [200, 400, np.nan], [150, np.nan, np.nan]]
    return cc.Triangle.from_array(
        cells, cumulative=True, origins=[2021, 2022, 2023], premium=[1000] * 3, group="motor"
    )


@pytest.fixture
def roll_forward(tmp_path):
    numbers = count()

    def run_reviews(previous_choices, previous_data, choices, data):
        path = cc.review(previous_choices, previous_data, seed=1).save(tmp_path / f"{next(numbers)}.nc")
        return cc.review(choices, data, previous=path, seed=1)

    return run_reviews

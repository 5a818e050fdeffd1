"""Any convention reads back equal, and any bytes give a table or the package's own error."""

import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st

import claimcast as cc
from claimcast.inputs.health.records import read_health
from tests.inputs.samples import SAMPLES, as_text, format_number, save_rows

seeded = settings(
    derandomize=True, deadline=None, database=None, max_examples=50, suppress_health_check=list(HealthCheck)
)
cents = st.integers(-(10**11), 10**11).filter(bool)
conventions = st.fixed_dictionaries(
    {
        "marks": st.sampled_from(
            [("", "."), ("", ","), (",", "."), (".", ","), (" ", ","), ("'", "."), ("\u00a0", ",")]
        ),
        "currency": st.sampled_from(["{}", "€{}", "{} €", "USD {}", "£ {}"]),
        "negative": st.sampled_from(["-{}", "({})", "{}-"]),
        "separator": st.sampled_from(",;\t|"),
        "ending": st.sampled_from(["\n", "\r\n", "\r"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252", "xlsx"]),
        "title": st.sampled_from([[], [["Paid claims, by year; all lines"], []]]),
        "period": st.sampled_from(["{}", "{}.0", "{}-01-01", "31.12.{}", "12/31/{}"]),
        "ages": st.sampled_from([(0, 1), (1, 1), (12, 12)]),
        "wide": st.booleans(),
    }
)


@seeded
@given(
    st.integers(2, 6),
    st.data(),
    conventions,
    st.text("ABNa07 äé,;'\"=<$", min_size=1)
    .map(str.strip)
    .filter(lambda text: text and not text.endswith('"')),
)
def test_a_triangle_in_any_convention_reads_back_equal(tmp_path, size, data, style, group):
    values = (
        np.array(data.draw(st.lists(cents, min_size=size**2, max_size=size**2))).reshape(size, size) / 100
    )
    values[np.add.outer(range(size), range(size)) >= size] = np.nan

    def spelt(number):
        text = style["currency"].format(format_number(abs(number), *style["marks"]))
        return None if np.isnan(number) else style["negative"].format(text) if number < 0 else text

    group = "G" + group
    ages = [style["ages"][0] + style["ages"][1] * age for age in range(size)]
    body = [[group, style["period"].format(2001 + row), *map(spelt, values[row])] for row in range(size)]
    header = ["Company", "AY", *ages]
    if not style["wide"]:
        header = ["Company", "AY", "Lag", "Paid"]
        body = [
            [*row[:2], age, cell] for row in body for age, cell in zip(ages, row[2:], strict=True) if cell
        ]
    rows = [*style["title"], header, *data.draw(st.permutations(body))]
    if style["encoding"] == "xlsx":
        path = save_rows(tmp_path / "table.xlsx", rows)
    else:
        (path := tmp_path / "table.csv").write_bytes(
            as_text(rows, style["separator"], style["ending"]).encode(style["encoding"])
        )
    triangle = cc.read_triangles(path, cumulative=False)[group]
    np.testing.assert_array_equal(triangle.incremental, values)
    assert (triangle.origins[0], list(triangle.age_years)) == (2001, list(range(1, size + 1)))


def read_or_refuse(reader, path, **options):
    with contextlib.suppress(cc.InputError):
        assert not reader(path, **options).to_frame().empty


@seeded
@given(
    st.sampled_from([b"", b"PK\x03\x04", b"PAR1", b"\xff\xfe", b"age,year,value\n", b"origin;1;2\n"]),
    st.binary(max_size=200),
)
def test_arbitrary_bytes(tmp_path, start, rest):
    (path := tmp_path / "bytes").write_bytes(start + rest)
    for reader in (read_health, cc.read_age_period, cc.read_excess_statistics):
        read_or_refuse(reader, path)
    read_or_refuse(cc.read_triangles, path, cumulative=True)


STRAYS = [
    None, 0, -1, 1, 12, 0.5, 1e300, 2020, 2199, 44197, "-", "NA", "Total", "2021Q3", "2021-03", "01/02/2021",
    "2021-03-17", "2020/21", "1.234", "85+", '"', "#", "year", "premium", "payment date", "\uff11", "\u0663",
]  # fmt: skip
OPTIONS = [
    {}, {}, {"cumulative": False}, {"grain": "quarter"}, {"grain": "year"}, {"valued_at": 2021},
    {"records": True, "cumulative": False}, {"development_grain": "year"}, {"year_start": 4},
    {"age_unit": "month"},
]  # fmt: skip


@pytest.mark.parametrize("iteration_count", [30, pytest.param(2000, marks=pytest.mark.long)])
def test_damaged_tables(sample, tmp_path, iteration_count):
    random = np.random.default_rng(list(SAMPLES.values()).index(sample))

    def some(items):
        return items[random.integers(len(items))]

    for _ in range(iteration_count):
        rows = [list(row) for row in sample.rows[: some([2, 3, 99, 99, 99])]]
        for _ in range(random.integers(1, 4)):
            column, cell = random.integers(len(rows[0])), some(STRAYS)
            for row in some([[some(rows)], [some(rows)], rows[1:], rows[2:]]):
                row[column] = cell
        options = some(OPTIONS) if sample.reader is cc.read_triangles else {}
        read_or_refuse(sample.read, save_rows(tmp_path / "table.csv", rows), **options)


@pytest.mark.parametrize("form", ["xlsx", "parquet"])
def test_damaged_binary_files(tmp_path, form):
    sample, random, path = SAMPLES["products"], np.random.default_rng(1), tmp_path / "table.xlsx"
    whole = save_rows(path, sample.rows).read_bytes() if form == "xlsx" else sample.frame.to_parquet()
    for _ in range(100):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[random.integers(len(whole), size=2)] = random.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        read_or_refuse(sample.read, path)

"""One triangle, laid out as workbooks and published reports have it."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import claimcast as cc
from tests.inputs.layouts import (
    INCREMENTS,
    INCURRED,
    MONTHS,
    NUMBERS,
    PAID,
    PREMIUM,
    RATIOS,
    RESERVE,
    STEPS,
    YEARS,
    build_long_table,
    build_matrix,
    build_wide_table,
    compute_reserve,
    join_horizontally,
    read_with_warnings,
    transpose_rows,
    write_workbook,
)
from tests.inputs.samples import join_reading, save_rows

HEADER, *BODY = build_wide_table()
FACTORS = [["Volume weighted", *RATIOS[0]], ["Selected", *RATIOS[1]], ["CDF", 2.13, 1.42, 1.21]]
LINKS = build_wide_table(RATIOS, ages=STEPS, title="Link ratios")
SUMMARY = [["AY", "Age", "Paid", "CDF", "Ultimate"], *([year, 12, 900, 1.5, 1350] for year in YEARS)]
ASSUMPTIONS = [["Assumption", "Value"], ["Tail", 1.02], ["Inflation", 0.03], ["Discount", 0.02]]
NUMERALS = ["One", "Two", "Three", "Four", "Five", "Six", "Seven"]
LATER = ["At end of accident year", "One year later", *(f"{numeral} years later" for numeral in NUMERALS[1:])]
BY_VALUATION = [["XXX"] * origin + row for origin, row in enumerate(PAID)]


def insert_blank_columns(rows):
    return [[cell for item in row for cell in (item, None)] for row in rows]


LAYOUTS = {
    "factors below": [*build_wide_table(), [], *FACTORS],
    "factors touching": [*build_wide_table(), *FACTORS],
    "factors without labels": [*build_wide_table(), [], [None, *RATIOS[0]]],
    "factors above": [[None, *STEPS], *FACTORS, [], *build_wide_table()],
    "factors under a header": [*build_wide_table(), [], [None, *STEPS], *FACTORS],
    "averages of the last years": [*build_wide_table(), [], ["Last 3", *RATIOS[0]], ["5 yr", *RATIOS[1]]],
    "link ratios below": [*build_wide_table(title="Paid"), [], *LINKS, [], *FACTORS],
    "link ratios touching": [*build_wide_table(), *LINKS],
    "link ratios above": [*LINKS, [], *build_wide_table()],
    "link ratios under the same ages": [*build_wide_table(), [], *build_wide_table(RATIOS)],
    "link ratios with no header": [*build_wide_table(), [], *build_wide_table(RATIOS)[1:]],
    "link ratios beside": join_horizontally(build_wide_table(), LINKS[1:]),
    "link ratios beside, with no labels": join_horizontally(
        build_wide_table(), [row[1:] for row in LINKS[1:]]
    ),
    "link ratios on the left": join_horizontally(LINKS, build_wide_table(), down=1),
    "summary below": [*build_wide_table(), [], *SUMMARY],
    "summary touching": [*build_wide_table(), *SUMMARY],
    "summary above": [*SUMMARY, [], *build_wide_table()],
    "summary beside": join_horizontally(build_wide_table(), SUMMARY),
    "summary on the left": join_horizontally(SUMMARY, build_wide_table()),
    "assumptions on the left": join_horizontally(ASSUMPTIONS, build_wide_table()),
    "assumptions above": [
        ["Company", "Acme"],
        ["Valued", "2023-12-31"],
        ["Tail", 1.02],
        [],
        *build_wide_table(),
    ],
    "notes beside": join_horizontally(
        build_wide_table(), [["Checked by audit"], [], ["Large loss in 2020"]], down=2
    ),
    "a list of lines beside": join_horizontally(build_wide_table(), [["Line"], ["Motor"], ["Fire"]]),
    "far from the corner": join_horizontally(
        [["Acme Insurance"]], build_wide_table(title="Paid claims"), gap=5, down=7
    ),
    "spacer columns": insert_blank_columns([HEADER, [], *BODY, [], *FACTORS]),
    "two rows of ages": [[None, *NUMBERS], *build_wide_table()],
    "two rows of ages, corner first": [HEADER, [None, *NUMBERS], *BODY],
    "from and to": [["From", 0, *MONTHS[:-1]], ["To", *MONTHS], *BODY],
    "ages over their unit": [HEADER, [None, *["months"] * 8], *BODY],
    "ages over the first origin's years": [HEADER, [None, *YEARS], *BODY],
    "ratios between the rows": [
        HEADER,
        *(
            row
            for item, ratios in zip(BODY, [*RATIOS, []], strict=True)
            for row in (item, [None, None, *ratios])
        ),
    ],
    "ordinals in words": build_wide_table(
        ages=["First", "Second", "Third", "Fourth", "Fifth", "Sixth", "Seventh", "Eighth"]
    ),
    "periods from and to": build_wide_table(origins=[f"7/1/{year} - 6/30/{year + 1}" for year in YEARS]),
    "two digits, turned": transpose_rows(build_wide_table(origins=range(16, 24), ages=NUMBERS)),
    "a caption": [[None, "Development year"], *build_wide_table(ages=NUMBERS)],
    "ordinals": build_wide_table(ages=["1st", "2nd", "3rd", *(f"{age}th" for age in NUMBERS[3:])]),
    "ordinal years": build_wide_table(
        ages=["1st year", "2nd year", "3rd year", *(f"{age}th year" for age in NUMBERS[3:])]
    ),
    "ranges": build_wide_table(ages=["0-12", *STEPS]),
    "ranges from 1": build_wide_table(ages=[f"{age - 11} - {age} months" for age in MONTHS]),
    "ranges to 11": build_wide_table(ages=[f"{age - 12}-{age - 1}" for age in MONTHS]),
    "ranges of years": build_wide_table(ages=[f"{age - 1} to {age}" for age in NUMBERS]),
    "the last age called Ult": build_wide_table(ages=[*MONTHS[:-1], "Ult"]),
    "the last row called Ultimate": transpose_rows(build_wide_table(ages=[*MONTHS[:-1], "Ultimate"])),
    "two digits": build_wide_table(origins=["96", "97", "98", "99", "00", "01", "02", "03"]),
    "two digits with a mark": build_wide_table(origins=[f"AY '{year % 100}" for year in YEARS]),
    "two digits by valuation": build_wide_table(BY_VALUATION, [year % 100 for year in YEARS], YEARS),
    "two-digit fiscal years": build_wide_table(origins=[f"{year % 100}/{year % 100 + 1}" for year in YEARS]),
    "footnote marks": build_wide_table(origins=[*YEARS[:-1], "2023 (a)"]),
    "origins in words": build_wide_table(origins=[f"Accident year {year}" for year in YEARS], corner=None),
    **{
        f"turned under {corner}": transpose_rows(build_wide_table(ages=NUMBERS, corner=corner))
        for corner in ("Accident year", "AY", "Dev", "EUR", None)
    },
    "turned, by valuation": transpose_rows(
        build_wide_table([[None] * n + row for n, row in enumerate(PAID)], ages=YEARS)
    ),
    "numbered origins, turned": transpose_rows(
        build_wide_table(origins=NUMBERS, ages=NUMBERS, corner="Dev \\ Origin")
    ),
    "numbered origins under months": transpose_rows(build_wide_table(origins=NUMBERS, corner="Origin")),
    "numbered origins beside months": build_wide_table(origins=NUMBERS, corner="Development"),
    "years later": transpose_rows(build_wide_table(ages=LATER)),
    "years later across": build_wide_table(ages=LATER),
    "an annual report": [
        ["Claims development"],
        ["Accident year", *YEARS, "Total"],
        [None, *["£m"] * 9],
        ["Cumulative payments:"],
        *transpose_rows(build_wide_table(ages=[f"- {text.lower()}" for text in LATER]))[1:],
        ["Current estimate of cumulative claims", *(row[-1] for row in INCURRED), 80_000],
        ["Cumulative payments to date", *(-row[-1] for row in PAID), -70_000],
        ["Liability in respect of prior years", *[None] * 8, 500],
    ],
    "Schedule P": [
        ["SCHEDULE P - PART 3A"],
        [None, "CUMULATIVE PAID NET LOSSES REPORTED AT YEAR END ($000 OMITTED)"],
        [None, *NUMBERS],
        *build_wide_table(
            BY_VALUATION,
            [f"{n + 1}. {year}" for n, year in zip(NUMBERS, YEARS, strict=True)],
            YEARS,
            "Years in Which Losses Were Incurred",
        ),
    ],
}
LAYOUTS |= {
    f"long, {name}": rows
    for name, rows in {
        "summary beside": join_horizontally(build_long_table(), SUMMARY),
        "assumptions beside": join_horizontally(build_long_table(), ASSUMPTIONS, down=3),
        "assumptions below": [*build_long_table(), [], *ASSUMPTIONS],
        "assumptions above": [*ASSUMPTIONS, [], *build_long_table()],
        "an empty column within": [
            [*row[:2], None, *row[2:], "Line" if row[1] == "Lag" else "A"] for row in build_long_table()
        ],
        "link ratios below": [*build_long_table(), [], *LINKS],
    }.items()
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_detects_triangle_without_warning(name, tmp_path):
    suffix = ("csv", "xlsx")[list(LAYOUTS).index(name) % 2]
    path = tmp_path / f"a.{suffix}"
    triangles, warned = read_with_warnings(
        save_rows(path, LAYOUTS[name]) if suffix == "csv" else write_workbook(path, LAYOUTS[name])
    )
    (triangle,) = triangles.values()
    assert_array_equal(triangle.cumulative, build_matrix(PAID))
    assert (list(triangle.age_years), warned) == (NUMBERS, "")
    assert triangle.measure in ("paid", "unknown")


def test_the_reading_names_the_range_and_what_was_left_out(tmp_path):
    rows = join_horizontally([[]], [*build_wide_table(title="Paid"), [], *FACTORS, [], *LINKS], down=2)
    text = join_reading(read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows))[0])
    for part in ("sheet 'Sheet1', B4:J12", "row 15 ('Selected')", "'Link ratios' (B19:I26)"):
        assert part in text


@pytest.mark.parametrize(
    "rows",
    [
        join_horizontally(build_wide_table(), transpose_rows([["Premium 2023", *PREMIUM]]), gap=0),
        join_horizontally(build_wide_table(), transpose_rows([["Earned premium", *PREMIUM]]), gap=2),
        join_horizontally(
            build_wide_table(), transpose_rows([["Accident year", *YEARS], ["Premium", *PREMIUM]])
        ),
        [*transpose_rows(build_wide_table()), [], ["Earned premium", *PREMIUM]],
        [["AY", *YEARS], ["Premium", *PREMIUM], *transpose_rows(build_wide_table())[1:]],
        [*build_wide_table(BY_VALUATION, ages=YEARS), ["Premium", *PREMIUM]],
    ],
)
def test_premium_as_a_row_or_a_column(rows, tmp_path):
    triangles, warned = read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows))
    assert (list(triangles["all"].premium), compute_reserve(triangles), warned) == (PREMIUM, RESERVE, "")


def test_a_note_in_the_empty_corner(tmp_path):
    triangles, warned = read_with_warnings(
        save_rows(tmp_path / "a.csv", [*build_wide_table()[:-1], [2023, 6592, *[None] * 4, "Tail", 1.05]])
    )
    assert (compute_reserve(triangles), warned) == (
        RESERVE,
        "Left out G9:H9, as a note that stands apart within the table.",
    )
    assert f"Warning: {warned}" in triangles.reading


def test_the_solvency_template(tmp_path):
    labels = [*(f"N-{back}" for back in range(7, 0, -1)), "N"]
    rows = [
        ["S.19.01.21"],
        ["Gross Claims Paid (non-cumulative)"],
        [None, None, "Development year"],
        ["Year", None, *range(8), "8 & +", None, None, "In Current year", "Sum of years (cumulative)"],
        [None, None, *(f"C00{n}0" for n in range(1, 10)), None, None, "C0170", "C0180"],
        ["Prior", "R0100", *[None] * 8, 55, None, "R0100", 55, 55],
        *(
            [label, f"R0{18 + n}0", *row, *[None] * (n + 2), f"R0{18 + n}0", row[-1], sum(row)]
            for n, (label, row) in enumerate(zip(labels, INCREMENTS, strict=True))
        ),
        [*[None] * 11, "Total", "R0260", 9999, 99999],
    ]
    triangles, warned = read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows), None, valued_at=2023)
    assert (list(triangles["all"].origins), compute_reserve(triangles)) == (YEARS, RESERVE)
    assert warned.startswith("Left out 'Prior'")
    assert read_with_warnings(tmp_path / "a.xlsx", None)[0]["all"].origins == tuple(range(-7, 1))


@pytest.mark.parametrize(
    ("rows", "shape"),
    [
        *(
            (build_wide_table(origins=[item, *YEARS[1:]]), (7, 7))
            for item in ("2016 & prior", "2016 and earlier", "<=2016", "Pre-2017")
        ),
        *((build_wide_table(ages=["0-12", *STEPS[:-1], item]), (8, 7)) for item in ("84+", "84-Ult")),
        *(
            (build_wide_table(ages=[*range(7), item]), (8, 7))
            for item in ("7+", "7 & +", "7 and later", ">=7")
        ),
        *(
            (build_wide_table(origins=[*YEARS[:-1], item]), (7, 7))
            for item in ("2023 YTD", "YTD 2023", "2023 (9 months)")
        ),
        (build_wide_table(BY_VALUATION, ages=[*YEARS[:-1], "2023 YTD"]), (7, 7)),
    ],
)
def test_open_periods_are_kept_or_dropped(rows, shape, tmp_path):
    path = save_rows(tmp_path / "a.csv", rows)
    if shape == (8, 7):  # an open last age does not bias the reserve
        triangles, warned = read_with_warnings(path)
        assert compute_reserve(triangles) == RESERVE
        assert "open_periods='drop'" in warned
    else:
        with pytest.raises(cc.InputError, match="open_periods='drop'"):
            read_with_warnings(path)
    triangles, warned = read_with_warnings(path, open_periods="keep")
    assert (compute_reserve(triangles), warned) == (RESERVE, "")
    triangles, warned = read_with_warnings(path, open_periods="drop")
    assert (triangles["all"].cumulative.shape, warned) == (shape, "")


def test_a_year_to_date_at_its_true_ages_needs_no_warning(tmp_path):
    assert (
        read_with_warnings(
            save_rows(
                tmp_path / "a.csv", build_wide_table(origins=[*YEARS[:-1], "2023 YTD"], ages=range(9, 97, 12))
            )
        )[1]
        == ""
    )


@pytest.mark.parametrize("turn", [list, transpose_rows])
@pytest.mark.parametrize("ultimates", [[12_000] * 8, [12_000]])
def test_estimates_of_ultimates_are_left_out_with_a_warning(turn, ultimates, tmp_path):
    triangles, warned = read_with_warnings(
        save_rows(
            tmp_path / "a.csv",
            turn(join_horizontally(build_wide_table(), transpose_rows([["Ultimate", *ultimates]]), gap=0)),
        )
    )
    assert compute_reserve(triangles) == RESERVE
    assert "Left out 'Ultimate'" in warned


@pytest.mark.parametrize(
    "corner", ["Development year", "Origin", "Origin / Dev", "Dev \\ Origin", "Year", None]
)
@pytest.mark.parametrize("turn", [list, transpose_rows])
@pytest.mark.parametrize(("cells", "growth"), [(PAID, 1), (PAID, 1.6), (INCREMENTS, 1)])
def test_numbered_origins_are_never_swapped(corner, turn, cells, growth, tmp_path):
    cells = [[round(cell * growth**origin) for cell in row] for origin, row in enumerate(cells)]
    path, cumulative = (
        save_rows(tmp_path / "a.csv", turn(build_wide_table(cells, NUMBERS, NUMBERS, corner))),
        cells[0][1] > cells[0][0],
    )
    try:
        triangles, _ = read_with_warnings(path, cumulative)
    except cc.InputError as error:
        assert "if each row is an origin" in str(error)
        triangles, _ = read_with_warnings(
            path, cumulative, columns={"origin" if turn is list else "development": "#1"}
        )
    assert_array_equal(
        triangles["all"].cumulative if cumulative else triangles["all"].incremental, build_matrix(cells)
    )


@pytest.mark.parametrize("label", ["2O23", "202", "This one"])
@pytest.mark.parametrize("gap", [[], [[]]])
def test_reports_mistyped_last_origin(label, gap, tmp_path):
    try:
        warned = read_with_warnings(
            save_rows(tmp_path / "a.csv", [*build_wide_table()[:-1], *gap, [label, 6592]])
        )[1]
    except cc.InputError as error:
        warned = str(error)
    assert label in warned


def test_a_triangle_among_other_tables_is_read_back_or_asked_about(tmp_path):
    random, read_back = np.random.default_rng(20), 0
    others = [
        LINKS,
        LINKS[1:],
        SUMMARY,
        ASSUMPTIONS,
        FACTORS,
        [["Source: claims system"]],
        build_wide_table(RATIOS),
        transpose_rows([["Line", "Motor", "Fire"], ["Share", 60, 40]]),
    ]
    for iteration in range(80):
        size = int(random.integers(3, 9))
        cells = [
            np.cumsum(random.integers(1, 10 ** random.integers(2, 6), size - origin)).tolist()
            for origin in range(size)
        ]
        item = build_wide_table(
            cells,
            ages=[MONTHS, NUMBERS][iteration % 2][:size],
            corner=["AY", None, "Year"][iteration % 3],
            title=[None, "Paid"][iteration % 4 // 2],
        )
        tables = [
            transpose_rows(item[-size - 1 :]) if iteration % 5 == 0 else item,
            *(others[n] for n in random.choice(len(others), 4)),
        ]
        if iteration % 10 == 9:
            tables.append(build_wide_table(INCURRED))
        grid, used = np.full((70, 50), None), np.zeros((70, 50), dtype=bool)
        for rows in tables:
            block = np.array(transpose_rows(transpose_rows(rows)), dtype=object)
            for top, left in random.integers(1, (30, 22), (50, 2)):
                if not used[top - 1 : top + len(block) + 1, left - 1 : left + block.shape[1] + 1].any():
                    area = np.s_[top : top + len(block), left : left + block.shape[1]]
                    grid[area], used[area] = block, True
                    break
        try:
            triangles, _ = read_with_warnings(save_rows(tmp_path / "a.csv", grid.tolist()))
        except cc.InputError:
            continue
        assert_array_equal(triangles["all"].cumulative, build_matrix(cells)[:, :size], f"trial {iteration}")
        read_back += 1
    assert read_back >= 68

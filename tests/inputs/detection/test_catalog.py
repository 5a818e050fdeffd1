"""Several tables or sheets, and the options that choose among them."""

import re
import zipfile

import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

import claimcast as cc
from tests.inputs.assertions import expect_error
from tests.inputs.layouts import (
    INCURRED,
    PAID,
    RESERVE,
    build_long_table,
    build_matrix,
    build_wide_table,
    compute_reserve,
    join_horizontally,
    read_with_warnings,
    write_workbook,
)
from tests.inputs.samples import SAMPLES, assert_same, join_reading, save_rows

ONE, OTHER = build_wide_table(title="Paid"), build_wide_table(INCURRED, title="Incurred")
BOTH = {
    "stacked": [*ONE, [], [], *OTHER],
    "touching": [*ONE, *OTHER],
    "side by side": join_horizontally(ONE, OTHER),
    "side by side, touching": join_horizontally(ONE, OTHER, gap=0),
    "staggered": join_horizontally(ONE, OTHER, down=4),
    "one column of origins": join_horizontally(
        [[None, "Paid"], *ONE[1:]], [["Incurred"], *(row[1:] for row in OTHER[1:])]
    ),
    "one header": [ONE[1], ["Paid"], *ONE[2:], ["Incurred"], *OTHER[2:]],
    "long": [
        ["Paid"],
        *build_long_table(names=["Amount"]),
        [],
        ["Incurred"],
        *build_long_table(INCURRED, names=["Amount"]),
    ],
    "titles in the corners": [
        *build_wide_table(corner="Paid"),
        [],
        *build_wide_table(INCURRED, corner="Incurred"),
    ],
    "sheets": {"Notes": [["Prepared in", 2024]], "Incurred": OTHER[1:], "Paid": ONE[1:]},
}


@pytest.mark.parametrize("name", BOTH)
def test_paid_and_incurred_in_one_workbook(name, tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", BOTH[name])
    with expect_error(r"(?=.*'Paid')(?=.*'Incurred').*--column incurred=Incurred"):
        read_with_warnings(path)
    for title, cells in {"paid": PAID, "incurred": INCURRED}.items():
        triangles, warned = read_with_warnings(path, table=title)
        assert_array_equal(triangles["all"].cumulative, build_matrix(cells))
        assert (triangles["all"].measure, triangles["all"].incurred, warned) == (title, None, "")
    roles = {"incurred": "Incurred"}
    for options in (
        {"table": "all"},
        {"columns": roles},
        {"columns": roles | {"value": "Paid"}},
        {"table": "Paid", "columns": roles},
    ):
        triangles, warned = read_with_warnings(path, **options)
        assert_array_equal(triangles["all"].incurred, build_matrix(INCURRED))
        assert (compute_reserve(triangles), warned) == (RESERVE, "")


def test_a_role_names_a_table_of_every_sheet(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", {"Motor": BOTH["stacked"], "Fire": BOTH["side by side"]})
    triangles, _ = read_with_warnings(path, sheet="all", columns={"incurred": "Incurred"})
    assert_array_equal([triangles[line].incurred for line in ("Motor", "Fire")], [build_matrix(INCURRED)] * 2)


def test_a_warning_names_its_sheet(tmp_path):
    fire = build_wide_table(INCURRED)
    fire[2][3] = None
    path = write_workbook(tmp_path / "a.xlsx", {"Motor": build_wide_table(), "Fire": fire})
    assert [
        finding.location.scope
        for finding in read_with_warnings(path, sheet="all")[0].findings
        if finding.severity == "warning"
    ] == [("Fire",)]


def test_a_sheet_for_each_line(tmp_path):
    total = [
        [one + other for one, other in zip(*rows, strict=True)] for rows in zip(PAID, INCURRED, strict=True)
    ]
    path = write_workbook(
        tmp_path / "a.xlsx",
        {
            "Cover": [["Review"]],
            "Motor": build_wide_table(),
            "Fire": build_wide_table(INCURRED),
            "Both": build_wide_table(total),
        },
    )
    with expect_error("--sheet all"):
        read_with_warnings(path)
    triangles, warned = read_with_warnings(path, sheet="all")
    assert triangles.segments == {"Motor": "Motor", "Fire": "Fire"}
    assert "'Both': it is the sum of two others" in warned
    assert list(read_with_warnings(path, sheet=["Fire", "Motor"])[0]) == ["Fire", "Motor"]


@pytest.mark.parametrize(
    "sheets",
    [
        {"Review": [["Motor"], *BOTH["stacked"], [], ["Fire"], *BOTH["stacked"]]},
        {"Motor": BOTH["stacked"], "Fire": BOTH["side by side"]},
        {f"{line} {rows[0][0].lower()}": rows[1:] for line in ("Motor", "Fire") for rows in (ONE, OTHER)},
    ],
)
@pytest.mark.parametrize("options", [{"table": "all"}, {"sheet": "all", "table": "all"}])
def test_lines_with_both_measures(sheets, options, tmp_path):
    triangles, warned = read_with_warnings(write_workbook(tmp_path / "a.xlsx", sheets), **options)
    assert (list(triangles), warned) == (["Motor", "Fire"], "")
    assert_array_equal([item.incurred for item in triangles.values()], [build_matrix(INCURRED)] * 2)


@pytest.mark.parametrize(
    "options",
    [
        {"range": "A14:I22"},
        {"range": "$a$13:$k$30"},
        {"range": "Sheet1!B15:I22"},
        {"range": "Second"},
        {"table": "second"},
        {"table": "Amounts"},
        {"table": "Listed"},
    ],
)
def test_ranges_and_the_names_of_excel(options, tmp_path):
    def name(workbook):
        workbook.define_name("Second", "=Sheet1!$A$14:$I$22")
        workbook.define_name("Amounts", "=Sheet1!$B$15:$I$22")
        workbook.worksheets()[0].add_table(
            "A14:I22", {"name": "Listed", "columns": [{"header": str(item)} for item in OTHER[1]]}
        )

    triangle = read_with_warnings(write_workbook(tmp_path / "a.xlsx", BOTH["stacked"], name), **options)[0][
        "all"
    ]
    assert_array_equal(triangle.cumulative, build_matrix(INCURRED))
    assert triangle.measure == "incurred"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"range": "B5"}, "as in B5:L15"),
        ({"range": "X1:Z9"}, "nothing in X1:Z9.*'Paid'"),
        ({"table": "Net"}, "no table 'Net'.*'Paid' .A2:I10"),
    ],
)
def test_rejects_unmatched_selector(options, cause, tmp_path):
    with expect_error(cause):
        read_with_warnings(write_workbook(tmp_path / "a.xlsx", BOTH["stacked"]), **options)


def test_every_reader_finds_its_table(sample, tmp_path):
    notes = [["Assumption", "Setting"], ["Tail", 1.02], ["Trend", 0.03]]
    rows = [*notes, [], *join_horizontally([["Current"], *sample.rows], notes, down=2), [], *notes]
    assert_same(sample.read(write_workbook(tmp_path / "a.xlsx", rows)), expected := sample.read(sample.frame))
    path = write_workbook(tmp_path / "b.xlsx", [*rows, [], ["Earlier"], *sample.rows[:-1]])
    with pytest.raises(cc.InputError, match="several tables"):
        sample.read(path)
    assert_same(sample.read(path, table="Current"), expected)


def test_any_frame_with_the_arrow_interface(sample):
    class Frame:
        def __arrow_c_stream__(self, requested_schema=None):
            return pa.Table.from_pandas(sample.frame.rename(columns=str)).__arrow_c_stream__(requested_schema)

    assert_same(sample.read(Frame()), sample.read(sample.frame))


def rewrite_part(path, part, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, change(content) if name.endswith(part) else content)
    return path


@pytest.mark.parametrize("tags", [rb"c", rb"c|row"])
def test_error_cell_without_reference(tags, tmp_path):
    path = write_workbook(
        tmp_path / "a.xlsx",
        build_wide_table(),
        lambda item: item.worksheets()[0].write_formula("C8", "=1/0", None, "#DIV/0!"),
    )
    rewrite_part(path, "sheet1.xml", lambda xml: re.sub(rb'<(%s) r="\w+"' % tags, rb"<\1", xml))
    with pytest.raises(cc.InputError, match=r"Row 8, column '24'.*#DIV/0!"):
        read_with_warnings(path)


def test_date_numbers_from_1904(tmp_path):
    days = [(pd.Timestamp(year, 1, 1) - pd.Timestamp(1904, 1, 1)).days for year in range(2016, 2024)]
    path = rewrite_part(
        write_workbook(tmp_path / "a.xlsx", build_wide_table(origins=days)),
        "workbook.xml",
        lambda xml: xml.replace(b"<workbookPr", b'<workbookPr date1904="1"'),
    )
    assert read_with_warnings(path)[0]["all"].origins == tuple(range(2016, 2024))


@pytest.mark.parametrize(("columns", "warning"), [("C:D", "hidden columns: C, D"), ("M:N", "^$")])
def test_warns_of_hidden_columns(columns, warning, tmp_path):
    triangles, warned = read_with_warnings(
        write_workbook(
            tmp_path / "a.xlsx",
            build_wide_table(),
            lambda item: item.worksheets()[0].set_column(columns, options={"hidden": True}),
        )
    )
    assert compute_reserve(triangles) == RESERVE
    assert re.search(warning, warned)


def test_an_open_document_sheet(tmp_path):
    def cell(item):
        if isinstance(item, str):
            return f'<table:table-cell office:value-type="string"><text:p>{item}</text:p></table:table-cell>'
        return (
            f'<table:table-cell office:value-type="float" office:value="{item}"/>'
            if item
            else "<table:table-cell/>"
        )

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in BOTH["touching"]
    )
    with zipfile.ZipFile(path := tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:spreadsheet><table:table table:name="One">{rows}</table:table></office:spreadsheet>',
        )
    triangles, warned = read_with_warnings(path, table="Paid")
    assert compute_reserve(triangles) == RESERVE
    assert "cannot be told from a blank" in warned


def test_a_frame_of_a_whole_sheet():
    frame = pd.DataFrame([dict(enumerate(row)) for row in BOTH["stacked"]])  # the rows differ in length
    assert compute_reserve(read_with_warnings(frame, table="Paid")[0]) == RESERVE


@pytest.mark.parametrize(
    ("form", "separator"), [("${:,}", ","), ("{:,}", ","), ("${:,}", "\t"), ("£{:,}", ";")]
)
def test_thousands_in_an_american_file(form, separator, tmp_path):
    triangles, _ = read_with_warnings(
        save_rows(
            tmp_path / "a.csv", build_wide_table([list(map(form.format, row)) for row in PAID]), separator
        )
    )
    assert compute_reserve(triangles) == RESERVE
    assert "thousands" in join_reading(triangles)


def test_two_files_share_their_options(tmp_path):
    ages = SAMPLES["ages"].rows
    path = write_workbook(
        tmp_path / "a.xlsx",
        [["Costs"], *ages, [], ["Insured"], ages[0], *([row[0], *[50] * 4] for row in ages[1:])],
    )
    assert (cc.read_age_period(path, exposure=path, table=["Costs", "Insured"]).exposure == 50).all()


def test_a_header_repeated_between_groups_parts_no_table(tmp_path):
    blocks = [[*row, None, "Line" if row[1] == 12 else name] for name in "AB" for row in build_wide_table()]
    assert list(read_with_warnings(save_rows(tmp_path / "a.csv", blocks))[0]) == ["A", "B"]


@pytest.mark.parametrize("gap", [0, 1, 2])
def test_a_caption_under_each_table(gap, tmp_path):
    rows = [
        *build_wide_table(),
        ["Table 1: Gross"],
        *[[]] * gap,
        *build_wide_table(INCURRED),
        ["Table 2: Net"],
    ]
    triangles, warning_text = read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows), table="Gross")
    assert (compute_reserve(triangles), warning_text) == (RESERVE, "")
    rows = [*ONE, *[[]] * gap, *OTHER, ["Source: the ledger"]]
    assert read_with_warnings(write_workbook(tmp_path / "b.xlsx", rows), table="Incurred")[1] == ""


def test_a_triangle_that_is_continued_below(tmp_path):
    rows = [["Motor"], *(row[:5] for row in build_wide_table()), [], ["Motor (continued)"]]
    rows += [row[:1] + row[5:] for row in build_wide_table()[:5]]
    triangles, warning_text = read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows), table="all")
    assert (compute_reserve(triangles), warning_text) == (RESERVE, "")


def test_partial_range_adds_note(tmp_path):
    path = write_workbook(tmp_path / "a.xlsx", ONE)
    for cells, cut in {"A2:I10": False, "B3:I10": False, "A2:I9": True, "A2:H10": True}.items():
        assert (
            "Left out the rest of the table in A2:I10." in read_with_warnings(path, range=cells)[0].reading
        ) == cut


@pytest.mark.parametrize(
    "rows",
    [
        [ONE[1], list(range(1, 10)), *ONE[2:]],
        [*ONE[:6], [], ["New claims system from here"], *ONE[6:]],
        [
            [*row[:3], ratio, *row[3:]]
            for row, ratio in zip(build_wide_table(), ["LDF", *[1.4] * 7, None], strict=True)
        ],
    ],
    ids=["numbered columns", "a remark", "a column of ratios"],
)
def test_lines_within_a_table_that_are_no_data(rows, tmp_path):
    triangles, warned = read_with_warnings(write_workbook(tmp_path / "a.xlsx", rows))
    assert (compute_reserve(triangles), warned) == (RESERVE, "")
    assert re.search("Left out (row|the column)", " ".join(triangles.reading))

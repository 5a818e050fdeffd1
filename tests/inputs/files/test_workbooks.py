"""What only a workbook can hold."""

import openpyxl
import pytest
import xlsxwriter

import claimcast as cc
from tests.inputs.assertions import expect_error, expect_finding
from tests.inputs.samples import SAMPLES, assert_same, join_reading, save_rows

PRODUCTS = SAMPLES["products"]
EXPECTED = cc.read_experience(PRODUCTS.frame)


@pytest.fixture
def path(tmp_path):
    return save_rows(tmp_path / "book.xlsx", PRODUCTS.rows)


def edit_workbook(path, change):
    change(workbook := openpyxl.load_workbook(path))
    workbook.save(path)
    return path


def test_a_cover_sheet_is_passed_over_but_a_second_table_is_not(path):
    edit_workbook(path, lambda workbook: workbook.create_sheet("Cover", 0).append(["Prepared in", 2024]))
    result = cc.read_experience(path)
    assert "'Cover'" in join_reading(result)
    assert_same(result, EXPECTED)
    edit_workbook(path, lambda workbook: workbook.copy_worksheet(workbook["Sheet"]).cell(2, 3, 1))
    for options in ({}, {"sheet": "Other"}):
        with expect_error(r"(?=.*'Sheet Copy').*--sheet"):
            cc.read_experience(path, **options)
    assert_same(cc.read_experience(path, sheet="sheet"), EXPECTED)


@pytest.mark.parametrize("stored", [1411.25, None, "#REF!"])
def test_formulas_go_by_their_stored_values(path, stored):
    with xlsxwriter.Workbook(path) as workbook:
        sheet = workbook.add_worksheet()
        for number, row in enumerate(PRODUCTS.rows):
            sheet.write_row(number, 0, row)
        sheet.write_formula("D2", "=1410.25+1", *([] if stored is None else [None, stored]))
    if stored == 1411.25:
        assert_same(cc.read_experience(path), EXPECTED)
    else:
        with pytest.raises(cc.InputError, match=f"Row 2, column 'claim'.*{stored or 'no stored value'}"):
            cc.read_experience(path)


def test_a_formula_that_was_never_calculated_is_no_blank(path):
    with pytest.raises(cc.InputError, match=r"Row 13, column 'claim'.*'=D12' is a formula"):
        cc.read_experience(edit_workbook(path, lambda workbook: workbook.active.cell(13, 4, "=D12")))


def test_a_merged_label_counts_for_each_row_and_a_merged_amount_once(path):
    for cells in ("A2:A5", "D4:D5"):
        edit_workbook(path, lambda workbook, cells=cells: workbook.active.merge_cells(cells))
    assert_same(cc.read_experience(path), EXPECTED)


def test_warns_of_hidden_rows(path):
    edit_workbook(path, lambda workbook: setattr(workbook.active.row_dimensions[3], "hidden", True))
    with expect_finding("hidden-cells", "hidden"):
        assert_same(cc.read_experience(path), EXPECTED)


def test_a_stored_number_follows_no_convention(path):
    rows = [PRODUCTS.rows[0], [7, 2020, 1.234, "1.234,5"], [7, 2021, 2.345, "2.345"]]
    assert cc.read_experience(save_rows(path, rows)).to_frame().to_numpy().tolist() == [
        ["7", 2020, 1.234, 1234.5],
        ["7", 2021, 2.345, 2345],
    ]


def test_numbers_that_a_spreadsheet_half_converted(path):
    rows = [["origin", 1, 2], [2020, 455.026, "1.455.026"], [2021, "1.020.300"]]
    with pytest.raises(cc.InputError, match=r"Row 2, column '1'.*thousands mark"):
        cc.read_triangles(save_rows(path, rows), cumulative=True)


def test_the_content_decides_and_not_the_suffix(path):
    assert_same(cc.read_experience(path.rename(path.with_suffix(".csv"))), EXPECTED)


def test_a_cut_off_workbook(path):
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(cc.InputError, match="damaged or cut off"):
        cc.read_experience(path)

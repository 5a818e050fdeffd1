"""Size limits of the readers. Each is checked before the memory is allocated."""

from claimcast.core.errors import InputError
from claimcast.core.messages import Text

MAX_FILE_BYTES = 4_000_000_000
MAX_WORKBOOK_BYTES = 1_000_000_000  # unpacked
MAX_SHEET_CELLS = 25_000_000  # from A1 to the last row and column in use
MAX_ROWS = 50_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 400_000_000
MAX_WIDE_CELLS = 25_000_000
MAX_DISTINCT_PERIODS = 200_000  # every day of five centuries
MAX_PERIODS = 2_400  # origins, ages or years along one axis of a table
MAX_GAP_YEARS = 60
MAX_TRIANGLES = 100_000
MAX_TRIANGLE_CELLS = 100_000_000
MAX_AGE = 130


def check_limit(subject: str, size: int, limit: int, unit: str, hint: Text) -> None:
    if size > limit:
        raise InputError(t"{subject} has {size:,} {unit}, and the limit is {limit:,}. {hint}")


def check_shape(subject: str, row_count: int, column_count: int) -> None:
    check_limit(subject, column_count, MAX_COLUMNS, "columns", "Keep only those that are needed.")
    check_limit(subject, row_count, MAX_ROWS, "rows", "Split it, or add up its rows first.")
    check_limit(
        subject, row_count * column_count, MAX_CELLS, "cells", "Keep only the columns that are needed."
    )

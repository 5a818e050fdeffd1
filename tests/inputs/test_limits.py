"""Past a limit, a reader refuses before it asks for the memory."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import claimcast as cc
from claimcast.inputs import limits

HEAD = "group,origin,development,cumulative\n"
CAPPED = """
import json, resource, sys
import claimcast as cc, pyarrow.csv, pyarrow.parquet
read = cc.read_triangles
resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
messages = {}
for path in sys.argv[1:]:
    try:
        read(path)
    except cc.InputError as error:
        messages[path] = str(error)
print(json.dumps(messages))
"""


def write_large_file(path):
    with path.open("wb") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)


def write_last_cell(path):
    workbook = openpyxl.Workbook()
    workbook.active["A1"] = workbook.active["XFD1048576"] = 1
    workbook.save(path)


def write_oversized_member(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", " ")
        archive.filelist[0].file_size = limits.MAX_WORKBOOK_BYTES + 1


def write_many_rows(path):
    rows = pa.table({"origin": pa.nulls(1_000_000)})
    with pyarrow.parquet.ParquetWriter(path, rows.schema) as writer:
        for _ in range(limits.MAX_ROWS // len(rows) + 1):
            writer.write_table(rows)


def build_text_writer(content):
    return lambda path: path.write_text(content())


CASES = {
    "bytes, and the limit": write_large_file,
    "cells up to its last one, and the limit": write_last_cell,
    "bytes when unpacked, and the limit": write_oversized_member,
    "rows, and the limit": write_many_rows,
    "columns, and the limit": build_text_writer(lambda: "a," * 100_000),
    "cells, and the limit": build_text_writer(lambda: "a," * 10_000 + "\n" * 50_000),
    "'20210' is not a period": build_text_writer(lambda: HEAD + "a,2020,1,1\na,20210,1,1"),
    "periods on each axis": build_text_writer(
        lambda: (
            "origin,payment date,paid\n"
            + "".join(f"{year}-0{1 + year % 7},{year}-12-15,1\n" for year in range(1800, 2021))
        )
    ),
    "groups, and the limit": build_text_writer(
        lambda: HEAD + "".join(f"{n},2020,1,1\n" for n in range(limits.MAX_TRIANGLES + 1))
    ),
    "distinct values, and the limit": build_text_writer(
        lambda: HEAD + "".join(f"a,{n},1,1\n" for n in range(limits.MAX_DISTINCT_PERIODS + 1))
    ),
    "cells in its triangles, and the limit": build_text_writer(
        lambda: (
            "group,origin,payment date,paid\n"
            + "".join(f"{n},1975-01,2020-12-15,1\n{n},2020-12,2020-12-20,1\n" for n in range(400))
        )
    ),
}


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux to cap the memory")
def test_each_limit_is_refused_under_a_cap_on_memory(tmp_path):
    paths = {cause: tmp_path / f"{number}.xlsx" for number, cause in enumerate(CASES)}
    for cause, path in paths.items():
        CASES[cause](path)
    outcome = subprocess.run([sys.executable, "-c", CAPPED, *paths.values()], capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    messages = json.loads(outcome.stdout)
    for cause, path in paths.items():
        assert cause in messages[str(path)]
        path.unlink()


def test_replicates():
    fit = cc.Tweedie().fit(cc.read_triangles(cc.example_path("trygg_hansa_civil"), cumulative=False))
    with pytest.raises(cc.InputError, match=r"replicates.*10,?000,?000"):
        fit.bootstrap(10**10)


def test_thirty_years_by_month_are_within_them(tmp_path):
    values = np.where(np.add.outer(range(360), range(360)) < 360, 1.25, np.nan)
    months = pd.period_range("1991-01", periods=360, freq="M", name="origin")
    pd.DataFrame(values, months).to_csv(tmp_path / "monthly.csv")
    triangle = cc.read_triangles(tmp_path / "monthly.csv", cumulative=False)["all"]
    np.testing.assert_array_equal(triangle.incremental, values)
    assert triangle.age_years[-1] == 30

"""A report replaces only unchanged output of its kind, keeps permissions, and survives SIGKILL."""

import io
import os
import shutil
import signal
import stat
import sys
import zipfile
from dataclasses import replace
from itertools import count
from xml.etree import ElementTree

import openpyxl
import pandas as pd
import pytest

import claimcast as cc
from claimcast.core.atomic import write_atomically
from claimcast.core.provenance import Provenance
from claimcast.report.content import Report, Table
from claimcast.report.export import check_destination, export
from claimcast.report.sheets import Chart, Sheet, create_sheet_names

NAMES = ["report.html", "report.xlsx", "report"]
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and signals")
allows_fork = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


def make_report(label):
    table = Table(pd.DataFrame({"label": [label]}), "Labels")
    return Report("Title", label, {"shared": table, label: table}, Provenance.record(label))


def read_files(directory):
    paths = [path for path in directory.rglob("*") if path.is_file() and ".partial-" not in str(path)]
    return {str(path.relative_to(directory)): path.read_bytes() for path in paths}


def get_mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def run_until_killed(action, operation_count):
    """Run `action` in a child that gets SIGKILL before that many file operations. Return whether it did."""
    if (pid := os.fork()) == 0:
        counter = count(1)

        def kill_at_operation(event, _):
            if event.startswith(("os.", "open")) and event != "os.kill" and next(counter) == operation_count:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(kill_at_operation)
            action()
            os._exit(0)
        finally:
            os._exit(1)
    exit_code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert exit_code in (0, -signal.SIGKILL)
    return exit_code != 0


@pytest.mark.parametrize("name", ["claims.html", "claims.xlsx", "report.txt"])
def test_unrelated_file_requires_overwrite(tmp_path, name):
    (tmp_path / name).write_bytes(b"user data")
    path = tmp_path if name == "report.txt" else tmp_path / name
    with pytest.raises(cc.InputError, match="overwrite=True"):
        export(make_report("new"), path)
    assert read_files(tmp_path) == {name: b"user data"}
    export(make_report("new"), path, overwrite=True)
    assert (tmp_path / name).read_bytes() != b"user data"


@pytest.mark.parametrize("name", NAMES)
def test_report_replaces_only_the_same_kind(tmp_path, name):
    export(make_report("first"), tmp_path / name, kind="reserve report")
    first_files = read_files(tmp_path)
    with pytest.raises(cc.InputError, match="reserve report, not inflation report"):
        export(make_report("second"), tmp_path / name, kind="inflation report")
    assert read_files(tmp_path) == first_files
    export(make_report("second"), tmp_path / name, kind="reserve report")
    assert read_files(tmp_path) != first_files


def test_edited_report_requires_overwrite(tmp_path):
    page_path, workbook_path = (export(make_report("old"), tmp_path / name) for name in NAMES[:2])
    workbook = openpyxl.load_workbook(workbook_path)
    workbook.create_sheet("Notes")
    workbook.save(workbook_path)
    page_path.write_bytes(page_path.read_bytes().replace(b"Title", b"Final"))
    for path in (workbook_path, page_path):
        with pytest.raises(cc.InputError, match="overwrite=True"):
            export(make_report("new"), path)


def test_overwrite_never_replaces_an_input(tmp_path):
    (path := tmp_path / "claims.xlsx").write_bytes(b"user data")
    with pytest.raises(cc.InputError, match="is an input"):
        export(make_report("new"), path, overwrite=True, inputs=[path])


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664])
@pytest.mark.parametrize("name", NAMES)
def test_mode_is_preserved(tmp_path, name, mode):
    export(make_report("same"), tmp_path / name)
    paths = [tmp_path / name for name in read_files(tmp_path)]
    for path in paths:
        path.chmod(mode)
    export(make_report("same"), tmp_path / name)
    assert set(map(get_mode, paths)) == {mode}


@posix_only
@allows_fork
def test_killed_file_write_leaves_no_readable_or_lasting_temporary_file(tmp_path):
    path = tmp_path / "private"
    path.touch(0o600)
    for operation_count in count(1):
        write_atomically(path, b"old")
        assert list(tmp_path.iterdir()) == [path]
        was_killed = run_until_killed(lambda: write_atomically(path, b"new"), operation_count)
        assert set(map(get_mode, tmp_path.iterdir())) == {0o600}
        assert path.read_bytes() in (b"old", b"new")
        if not was_killed:
            break
    assert operation_count > 3


@posix_only
@allows_fork
@pytest.mark.parametrize("has_links", [True, False])
def test_sigkill_at_any_operation_leaves_the_old_or_the_new_directory(tmp_path, monkeypatch, has_links):
    if not has_links:
        monkeypatch.setattr("claimcast.core.transaction._link_old_files", lambda *_: False)
    original, directory = export(make_report("old"), tmp_path / "original"), tmp_path / "report"
    (original / "notes").mkdir()
    for name in ("notes/memo.txt", "memo.txt", "shared.csv"):
        (original / name).write_text("user data")
    new_report = make_report("new")
    versions = [read_files(original), read_files(export(new_report, shutil.copytree(original, directory)))]
    assert versions[1]["shared (earlier run 1).csv"] == b"user data"

    version_indexes = set()
    for operation_count in count(1):
        shutil.rmtree(directory)
        shutil.copytree(original, directory)
        if not run_until_killed(lambda: export(new_report, directory), operation_count):
            break
        if has_links:
            assert read_files(directory) in versions
        check_destination(directory)
        version_indexes.add(versions.index(read_files(directory)))
        assert not (directory / ".partial-report").exists()
        assert not any(path.is_symlink() for path in directory.iterdir())
        export(new_report, directory)
        assert not list(directory.glob(".partial-*"))
    assert version_indexes == {0, 1}


@pytest.mark.parametrize("label", ["x" * 30 + "😀", "😀" * 31, "a\ufffeb", "a\uffff\x01b", "a\ud800b"])
def test_workbook_is_valid_xml_with_any_label(tmp_path, label):
    names = create_sheet_names([label, label])
    assert len(set(names)) == 2
    assert all(len(name.encode("utf-16-le")) <= 62 for name in names)
    sheet = Sheet(names[0], label)
    text_cell, amount_cell = sheet.set_cell(0, 0, label), sheet.set_cell(0, 1, 1.0, "amount")
    sheet.set_cell(1, 1, amount_cell.sheet_qualified, "amount")
    sheet.charts.append(Chart("bars", label, [text_cell], [(text_cell, [amount_cell])], "amount", 3, 0))
    report = replace(make_report("only"), title=label, sheets=lambda _: [sheet])
    content = export(report, tmp_path / "report.xlsx").read_bytes()
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            ElementTree.fromstring(archive.read(name))
    assert names[0] in openpyxl.load_workbook(io.BytesIO(content)).sheetnames

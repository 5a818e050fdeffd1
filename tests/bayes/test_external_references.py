"""A saved fit or review must not make HDF5 read another file, even if its checksum is valid."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import claimcast as cc
from claimcast.bayes.storage.archive import build_checksum_trailer
from claimcast.reserving.review.storage import SavedReview

TESTS = Path(__file__).parents[1]
ARCHIVES = {
    "fit-format-1": ("bayes/saved_fits/v1_csr.nc", "posterior", cc.load),
    "fit-format-2": ("bayes/saved_fits/v2_csr.nc", "posterior", cc.load),
    "review": ("reserving/review/saved/review_v2.nc", "line_0", SavedReview.read),
}


def add_external_storage(group, private_path):
    group.create_dataset("extra", (8,), "u1", external=[(str(private_path), 0, 8)])


def add_nested_external_storage(group, private_path):
    add_external_storage(group.create_group("outer/inner"), private_path)


def add_external_link(group, private_path):
    group["extra"] = h5py.ExternalLink(str(private_path), "values")


def add_soft_link_to_external_group(group, private_path):
    group.file.create_group("outer/inner")["link"] = h5py.ExternalLink(str(private_path), "/")
    group["extra"] = h5py.SoftLink("/outer/inner/link/values")


def add_virtual_dataset(group, private_path):
    layout = h5py.VirtualLayout((8,), "u1")
    layout[:] = h5py.VirtualSource(str(private_path), "values", (8,))
    group.create_virtual_dataset("extra", layout)


@pytest.mark.parametrize("archive_name", ARCHIVES)
@pytest.mark.parametrize(
    ("add_reference", "expected"),
    [
        (add_external_storage, "external storage"),
        (add_nested_external_storage, "external storage"),
        (add_external_link, "external or soft link"),
        (add_soft_link_to_external_group, "external or soft link"),
        (add_virtual_dataset, "virtual dataset"),
    ],
)
def test_external_reference_is_rejected_before_any_dataset_is_read(
    tmp_path, monkeypatch, archive_name, add_reference, expected
):
    source, group_name, load = ARCHIVES[archive_name]
    private_path, path = tmp_path / "private.h5", tmp_path / "modified.nc"
    with h5py.File(private_path, "w") as private_file:
        private_file["values"] = np.arange(8, dtype="u1")
    shutil.copyfile(TESTS / source, path)
    with h5py.File(path, "r+") as root:
        add_reference(root[group_name], private_path)
    if archive_name != "fit-format-1":
        path.write_bytes(path.read_bytes() + build_checksum_trailer(path.read_bytes()))
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *_: pytest.fail("A dataset was read."))

    with pytest.raises(cc.InputError, match=f"{expected}, which can read other files"):
        load(path)

import json
import re
from dataclasses import replace
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.bayes.fit import get_fit_state
from claimcast.bayes.storage import archive
from claimcast.bayes.storage.archive import FORMAT_VERSION, KIND_KEY, MANIFEST_KEY, VERSION_KEY
from claimcast.bayes.storage.encoding import decode_value, encode_value
from claimcast.bayes.storage.migrations import (
    CLASS_MIGRATIONS,
    ClassMigration,
    migrate_fields,
    migrate_fit,
    migrate_structure,
)
from claimcast.bayes.storage.saving import save_fit
from claimcast.core.findings import Failure, Finding, Location, decode_finding
from claimcast.core.messages import Message, Option
from claimcast.report.result import build_report

SAVED_FITS = Path(__file__).parent / "saved_fits"
SHORT_RUN = {"seed": 1, "chains": 2, "warmup": 100, "draws": 30}


def read_two_insurers():
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp.csv")).as_of(1992)
    return paid.select(list(paid)[:2])


@pytest.fixture
def saved_path(fit, tmp_path):
    return fit.save(tmp_path / "fit.nc")


def test_inflation_fit_round_trips(fit, saved_path):
    loaded = cc.load(saved_path)
    assert (loaded.model, loaded.provenance, loaded.diagnostics) == (
        fit.model,
        fit.provenance,
        fit.diagnostics,
    )
    assert repr(loaded) == repr(fit)
    assert [finding.to_dict() for finding in loaded.data.findings] == [
        finding.to_dict() for finding in fit.data.findings
    ]
    for table in ("summary", "forecast", "power_scaling"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())
    assert loaded.loo().elpd == fit.loo().elpd
    assert loaded.posterior_predictive().equals(fit.posterior_predictive())
    assert loaded.prior_predictive().equals(fit.prior_predictive())


@pytest.mark.parametrize("model", [cc.GrowthCurve(to_age=np.inf), cc.CSR(), cc.Runoff()], ids=repr)
def test_reserving_fit_round_trips(model, tmp_path):
    first, second = read_two_insurers().values()
    triangles = cc.Triangles([first, second.as_of(1991)], rejected={"bad": "It has text in a cell."})
    fit = model.fit(triangles, **SHORT_RUN)
    loaded = cc.load(fit.save(tmp_path / "fit.nc"))
    assert (loaded.model, loaded.warnings) == (model, fit.warnings)
    for table in ("summary", "reserves", "cash_flows", "failures"):
        pd.testing.assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)())
    pd.testing.assert_frame_equal(loaded.quantile(0.9), fit.quantile(0.9))
    assert loaded.loo().elpd == fit.loo().elpd


def test_findings_and_failures_round_trip_as_data(fit, tmp_path):
    message = Message(t"Give {Option('tail', 1.05)} or {Option('one_off', [np.int64(2020)])}.")
    finding = Finding(
        "example", t"Give {Option('tail', 1.05)}.", location=Location(scope=("a",), origin="2005")
    )
    state = replace(get_fit_state(fit), file_findings=(finding,), failures={"b": Failure(message)})
    loaded = get_fit_state(cc.load(save_fit(state, tmp_path / "fit.nc")))
    assert (loaded.file_findings, loaded.failures) == (state.file_findings, state.failures)


def test_format_2_warnings_migrate_to_findings():
    stored = archive.read_archive(SAVED_FITS / "v2_csr.nc", "fit")
    data = stored.manifest["data"] | {"reading": ["Read 10 rows.", "Warning: Row 3 is blank."]}
    manifest = stored.manifest | {"data": data, "doubts": ["Damaged."]}
    migrated = migrate_fit(stored._replace(manifest=manifest)).manifest
    findings = map(decode_finding, [*migrated["data"]["findings"], *migrated["findings"]])
    assert [(finding.code, finding.severity, str(finding)) for finding in findings] == [
        ("saved-note", "note", "Read 10 rows."),
        ("saved-warning", "warning", "Row 3 is blank."),
        ("saved-warning", "warning", "Damaged."),
    ]


def test_special_labels_round_trip(experience, tmp_path):
    special = ["007", "NA", "=1+1", "<b>", "$x_$", "a/b", "Zähne €", "1.0", "nan"]
    labels = dict(zip(experience.products, special, strict=True))
    fit = cc.ProductInflation().fit(experience.to_frame().replace({"product": labels}), **SHORT_RUN)
    loaded = cc.load(fit.save(tmp_path / "fit.nc"))
    assert set(loaded.forecast()["product"]) == set(special)
    pd.testing.assert_frame_equal(loaded.forecast(), fit.forecast())


def test_arviz_reads_saved_fit(fit, saved_path):
    np.testing.assert_array_equal(az.from_netcdf(saved_path).posterior["level"], fit.idata.posterior["level"])


def test_loaded_fit_keeps_its_structure(experience, tmp_path, monkeypatch):
    build_structure, migration = cc.ProductInflation._build_structure, CLASS_MIGRATIONS["ProductInflation"]

    def simulate_release(**new_keys):
        monkeypatch.setattr(
            cc.ProductInflation, "_build_structure", lambda *args: {**build_structure(*args), **new_keys}
        )

    simulate_release(scales=np.array([1.5, np.inf]))
    path = cc.ProductInflation().fit(experience, **SHORT_RUN).save(tmp_path / "fit.nc")
    simulate_release(scales=(2, 2), corrected=True)
    defaults = {**migration.structure_defaults, "scales": (1, 1), "corrected": False}
    monkeypatch.setitem(CLASS_MIGRATIONS, "ProductInflation", replace(migration, structure_defaults=defaults))
    for fit, scales in [
        (cc.load(path), (1.5, np.inf)),
        (cc.load(path).prior(), (1.5, np.inf)),
        (cc.load(SAVED_FITS / "v1_inflation.nc"), (1, 1)),
    ]:
        structure = get_fit_state(fit).structure
        assert (structure["scales"], structure["corrected"]) == (scales, False)


def test_migration_renames_and_adds_fields(monkeypatch):
    migration = ClassMigration(field_defaults={"sd": 3.0}, renamed_fields={"centre": "mean"})
    monkeypatch.setitem(CLASS_MIGRATIONS, "Normal", migration)
    stored = {"mapping": [["a", [{"class": "Normal", "fields": {"centre": 1.0}}]]]}
    assert decode_value(migrate_fields(stored)) == {"a": (cc.Normal(1, 3),)}
    assert decode_value(migrate_fields(encode_value(cc.Normal(1, 2)))) == cc.Normal(1, 2)


def test_migration_renames_structure_keys_and_defaults(monkeypatch):
    migration = ClassMigration(
        renamed_keys={"a": "x", "b": "y", "b.a": "z"}, structure_defaults={"a": 1, "b": {"a": 2}}
    )
    monkeypatch.setitem(CLASS_MIGRATIONS, "CSR", migration)
    assert migrate_structure("CSR", {}) == {"x": 1, "y": {"z": 2}}
    assert migrate_structure("CSR", {"b": {"a": 5, "b": 6}}) == {"x": 1, "y": {"z": 5, "b": 6}}
    assert migrate_structure("CSR", {"x": 7, "y": {"z": 8}}) == {"x": 7, "y": {"z": 8}}


@pytest.mark.parametrize("fraction", [0, 0.001, 0.3, 0.999])
def test_truncated_file_is_rejected(saved_path, fraction):
    content = saved_path.read_bytes()
    saved_path.write_bytes(content[: int(fraction * len(content))])
    with pytest.raises(cc.InputError, match="truncated"):
        cc.load(saved_path)


def flip_bit(content, offset):
    return content[:offset] + bytes([content[offset] ^ 1]) + content[offset + 1 :]


def test_modified_file_is_rejected_before_hdf5_parses_it(saved_path, monkeypatch):
    content = saved_path.read_bytes()
    monkeypatch.delattr(archive, "hdf5")
    size = len(content)
    for offset in (0, 100, content.index(b'"table"') + 200, size // 2, size - 70, size - 2):
        saved_path.write_bytes(flip_bit(content, offset))
        with pytest.raises(cc.InputError, match="does not match its hash"):
            cc.load(saved_path)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({VERSION_KEY: FORMAT_VERSION + 1}, f"format version {FORMAT_VERSION + 1}"),
        ({VERSION_KEY: FORMAT_VERSION, KIND_KEY: "review"}, "holds a review"),
        ({MANIFEST_KEY: "{}"}, "not a fit"),
    ],
)
def test_newer_or_foreign_file_is_rejected(attributes, expected, tmp_path):
    path = tmp_path / "other.nc"
    with h5py.File(path, "w") as file:
        file.attrs.update(attributes)
    if VERSION_KEY in attributes:
        path.write_bytes(path.read_bytes() + archive.build_checksum_trailer(path.read_bytes()))
    with pytest.raises(cc.InputError, match=expected):
        cc.load(path)


def test_missing_file_is_rejected(tmp_path):
    with pytest.raises(cc.InputError, match=r"no file .*absent\.nc"):
        cc.load(tmp_path / "absent.nc")


def test_fit_of_later_release_is_rejected(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("claimcast.bayes.storage.saving.version", lambda _: "99.1.0")
    with pytest.raises(cc.InputError, match=r"Claimcast 99\.1\.0"):
        cc.load(fit.save(tmp_path / "fit.nc"))


def corrupt_content(original, rng):
    """Flip a bit, write zeros or random bytes, or change a digit in the manifest."""
    content, kind = bytearray(original), rng.integers(4)
    offset, length = rng.integers(len(original)), int(2 ** rng.uniform(0, 12))
    if kind == 0:
        content[offset] ^= 1 << rng.integers(8)
    elif kind < 3:
        length = min(length, len(original) - offset)
        content[offset : offset + length] = bytes(length) if kind == 1 else rng.bytes(length)
    else:
        manifest = re.search(rb'"model": \{[ -~]+', original)
        offset = manifest.start() + rng.choice([digit.start() for digit in re.finditer(rb"\d", manifest[0])])
        content[offset] = ord("0") + (content[offset] - ord("0") + rng.integers(1, 10)) % 10
    return bytes(content)


def test_any_corruption_is_rejected(tmp_path):
    path, rng = cc.load(SAVED_FITS / "v1_runoff.nc").save(tmp_path / "fit.nc"), np.random.default_rng(1)
    original = path.read_bytes()
    for content in filter(original.__ne__, (corrupt_content(original, rng) for _ in range(300))):
        path.write_bytes(content)
        with pytest.raises(cc.InputError, match=r"fit\.nc is truncated, damaged"):
            cc.load(path)


@pytest.mark.parametrize("repeat_count", [3, pytest.param(100, marks=pytest.mark.long)])
@pytest.mark.parametrize("source", sorted(SAVED_FITS.glob("v1_*.nc")), ids=lambda path: path.stem)
def test_format_1_corruption_is_rejected_reported_or_harmless(source, repeat_count, tmp_path, monkeypatch):
    intact, path, rng = cc.load(source), tmp_path / "fit.nc", np.random.default_rng(repeat_count)
    monkeypatch.setattr(archive, "PARSE_TIMEOUT_SECONDS", 5)
    for _ in range(repeat_count):
        path.write_bytes(corrupt_content(source.read_bytes(), rng))
        try:
            fit = cc.load(path)
        except cc.InputError as error:
            assert "fit.nc" in str(error)
            continue
        if "saved-data-hash-mismatch" not in {finding.code for finding in fit.findings}:
            for name, table in build_report(intact).tables.items():
                columns = table.frame.select_dtypes("number").columns.difference(["r_hat", "ess_tail"])
                pd.testing.assert_frame_equal(
                    build_report(fit).tables[name].frame[columns], table.frame[columns]
                )


def test_format_1_with_modified_data_is_rejected(tmp_path):
    content = (SAVED_FITS / "v1_runoff.nc").read_bytes()
    offset = re.search(rb'"cumulative", "float64", \[(\d)', content).start(1)
    (tmp_path / "fit.nc").write_bytes(flip_bit(content, offset))
    with pytest.raises(cc.InputError, match="data do not match their hash"):
        cc.load(tmp_path / "fit.nc")


def test_format_1_parser_times_out(tmp_path, monkeypatch):
    content = (SAVED_FITS / "v1_runoff.nc").read_bytes()
    heap = content.index(b"GCOL") + 16  # HDF5 steps through a heap by each object's size, here zero
    (tmp_path / "fit.nc").write_bytes(content[:heap] + bytes(16) + content[heap + 16 :])
    monkeypatch.setattr(archive, "PARSE_TIMEOUT_SECONDS", 1)
    with pytest.raises(cc.InputError, match="HDF5 cannot read it"):
        cc.load(tmp_path / "fit.nc")


def test_decoding_builds_only_public_dataclasses():
    model = cc.ProductInflation(rho=cc.Beta(2, 3), inflation_prior=cc.StudentT(4, 0, 1))
    assert decode_value(json.loads(json.dumps(encode_value(model)))) == model
    for name in ("load", "import_module", "InputError"):
        with pytest.raises(ValueError, match="unknown"):
            decode_value({"class": name, "fields": {}})


def test_interrupted_save_preserves_existing_file(fit, saved_path, monkeypatch):
    def raise_interrupt(descriptor):
        raise KeyboardInterrupt

    original = saved_path.read_bytes()
    monkeypatch.setattr("os.fsync", raise_interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit.save(saved_path)
    assert (saved_path.read_bytes(), list(saved_path.parent.iterdir())) == (original, [saved_path])

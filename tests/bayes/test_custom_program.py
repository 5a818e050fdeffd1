import re

import numpy as np
import pandas as pd
import pytest

import claimcast as cc
from claimcast.bayes.engines.program import load_bundled_program
from claimcast.bayes.model import build_parts, get_model_program

MODEL = cc.ProductInflation("pooled")
SHORT_RUN = {"seed": 1, "chains": 2, "warmup": 100, "draws": 30}
ADDITIONS = {
    "\nparameters {": "\nparameters {\n  real<lower=2> extra;\n  matrix[2, 3] grid;",
    "\nmodel {": "\nmodel {\n  extra ~ normal(7, 0.5);\n  to_vector(grid) ~ normal([1, 2, 3, 4, 5, 6]', 0.5);"
    "\n  inflation ~ normal(0.08, 0.0005);",
    "\ngenerated quantities {": "\ngenerated quantities {\n  real doubled = 2 * inflation, sigma = -1;",
}


@pytest.fixture(autouse=True)
def select_embedded_engine(monkeypatch):
    """Avoid a C++ build for each edit where CmdStan is installed."""
    monkeypatch.setenv("CLAIMCAST_ENGINE", "embedded")


def write_edited_program(directory, edits, model=MODEL):
    path = model.write_program(directory)
    text = path.read_text("utf-8")
    for old, new in edits.items():
        assert old in text
        text = text.replace(old, new)
    path.write_text(text, "utf-8-sig")
    return path


def read_two_insurers():
    paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp.csv")).as_of(1992)
    return paid.select(list(paid)[:2])


@pytest.mark.parametrize(
    "model", [MODEL, cc.ProductInflation(rho=cc.Beta(2, 2)), cc.Runoff(), cc.GrowthCurve(), cc.CSR()], ids=str
)
def test_unedited_copy_gives_same_draws(model, experience, tmp_path):
    data = experience if isinstance(model, cc.ProductInflation) else read_two_insurers()
    job = model._build_job(next(iter(build_parts(model, data).values())), prior_only=False)
    assert get_model_program(model) == load_bundled_program(job.program)
    builtin, copy = (
        model.fit(data, program=path, **SHORT_RUN) for path in (None, model.write_program(tmp_path))
    )
    pd.testing.assert_frame_equal(copy.summary(), builtin.summary())
    assert copy.stan_code == builtin.stan_code
    assert "#include" not in builtin.stan_code


def test_stan_code_and_data_run_standalone(fit):
    stanli = pytest.importorskip("stanli")
    draws = stanli.Model(stan_code=fit.stan_code, data=fit.stan_data).sample(chains=1, refresh=0, delta=0.9)
    builtin = fit.summary().set_index("parameter").loc["inflation"]
    assert draws["inflation"].mean() == pytest.approx(builtin["mean"], abs=0.3 * builtin["sd"])
    assert list(cc.CSR().fit(read_two_insurers(), **SHORT_RUN).stan_data) == list(read_two_insurers())


def test_custom_program_keeps_added_variables_and_never_runs_from_file(
    engine, experience, tmp_path, monkeypatch
):
    path = write_edited_program(tmp_path / "my folder", ADDITIONS)
    path = path.rename(path.with_name("2nd try.stan"))
    fit = MODEL.fit(experience, seed=1, engine=engine, program=path)
    assert "custom-program" in {finding.code for finding in fit.findings}
    means = fit.summary().set_index("parameter")["mean"]
    assert means["inflation"] == pytest.approx(0.08, abs=0.002)
    assert means[["doubled", "stan_sigma"]].tolist() == pytest.approx([2 * means["inflation"], -1])
    assert means[["extra", "grid[2, 1]", "grid[1, 3]"]].tolist() == pytest.approx([7, 2, 5], abs=0.1)
    assert "2nd try.stan" in fit.provenance.versions["program"]

    monkeypatch.delattr("claimcast.bayes.custom_program.load_engine")
    monkeypatch.delattr("claimcast.bayes.model.load_engine")
    monkeypatch.delattr("claimcast.bayes.sampling.load_engine")
    loaded = cc.load(fit.save(tmp_path / "fit.nc"))
    assert "real<lower=2> extra;" in loaded.stan_code == fit.stan_code
    assert repr(loaded) == repr(fit)
    assert np.isfinite(loaded.loo().elpd)
    assert "built-in equations" in loaded.export(tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(cc.InputError, match="never run from a saved fit"):
        loaded.prior()


@pytest.mark.parametrize("file", ["inflation_pooled.stan", "functions/levels.stan"])
def test_compile_error_names_file_and_line(engine, experience, tmp_path, file):
    path = MODEL.write_program(tmp_path)
    lines = (tmp_path / file).read_text().splitlines()
    line = next(n for n, text in enumerate(lines, start=1) if re.match(r" +(return|target)", text))
    lines.insert(line - 1, "real wrong = nowhere;")
    (tmp_path / file).write_text("\n".join(lines))
    with pytest.raises(cc.InputError, match=rf"(?s)in '{file}', line {line},.*nowhere"):
        MODEL.fit(experience, engine=engine, program=path)


@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ({"\ndata {": "\ndata {\n  real shock;"}, r"inflation_pooled.stan, line \d+ asks for the data shock"),
        (
            {" variance": " spread", "(variance,": "(spread,", "spread_prior": "variance_prior"},
            r"variable variance.*line \d+",
        ),
        ({"log_lik;": "lik;", "log_lik =": "lik ="}, "variable log_lik"),
        ({"functions/levels.stan": "../levels.stan"}, r"line \d+, includes ../levels.stan"),
    ],
)
def test_error_names_missing_variable_or_file(experience, tmp_path, edits, expected):
    with pytest.raises(cc.InputError, match=expected):
        MODEL.fit(experience, program=write_edited_program(tmp_path, edits), **SHORT_RUN)


@pytest.mark.parametrize(
    ("block", "statement", "expected"),
    [
        (
            "generated quantities",
            "real x = normal_rng(0, inflation - 1);",
            r"60 of 60 draws.*domain.*line {line}\.",
        ),
        ("generated quantities", "real<upper=-1> x = inflation;", r"60 of 60 draws.*bounds.*line {line}\."),
        ("generated quantities", "real x = log(inflation - 1);", r"^x \(.*line {line}\) is NaN"),
        (
            "generated quantities",
            "real x = inv_inc_beta(1, 2, inv_logit(inflation));",
            "line {line} uses the function inv_inc_beta",
        ),
        (
            "model",
            "target += inv_inc_beta(1, 2, inv_logit(inflation));",
            "line {line} uses the function inv_inc_beta",
        ),
        ("transformed parameters", "jacobian += inflation;", r"line {line}: `jacobian \+=`"),
        ("transformed data", "array[2, 2] int x; x[1] = {1, 2};", "line {line}: assignment to a row"),
    ],
)
def test_error_gives_cause_and_line(experience, tmp_path, block, statement, expected):
    header = f"\n{block} {{"
    path = write_edited_program(tmp_path, {header: f"{header} {statement}"})
    line = path.read_text("utf-8").partition(statement)[0].count("\n") + 1
    with pytest.raises(cc.InputError, match=expected.format(line=line)):
        MODEL.fit(experience, program=path, **SHORT_RUN)


def test_custom_program_runs_on_cmdstan_where_installed(engine, experience, tmp_path, monkeypatch):
    monkeypatch.delenv("CLAIMCAST_ENGINE")
    edits = {
        "\ntransformed data {": "\ntransformed data { array[2, 2] int c; for (i in 1 : 2) c[i] = {i, 2 * i};",
        "\nparameters {": "\nparameters { real x;",
        "\nmodel {": "\nmodel { x ~ std_normal(); for (i in 1 : 2) for (k in 1 : c[i, 2]) target += x;",
        "\ngenerated quantities {": "\ngenerated quantities { real y = normal_rng(0, 1 - 2 * prior_only);",
    }
    path = write_edited_program(tmp_path, edits)
    if engine == "embedded":
        monkeypatch.setenv("CMDSTAN", str(tmp_path / "absent"))
        with pytest.raises(cc.InputError, match="row of the integer array c"):
            MODEL.fit(experience, program=path)
        return
    fit = MODEL.fit(experience, seed=1, chains=2, program=path)
    assert fit.provenance.engine == "cmdstan"
    assert fit.summary().set_index("parameter")["mean"]["x"] == pytest.approx(6, abs=0.15)
    with pytest.raises(cc.InputError, match=r"60 of 60 draws.*domain"):
        MODEL.fit(experience, program=path, prior_only=True, **SHORT_RUN)


def test_program_error_is_not_reported_per_group(tmp_path):
    path = write_edited_program(tmp_path, {"\nmodel {": "\nmodel { oops"}, cc.CSR())
    with pytest.raises(cc.InputError, match=r"^Stan cannot compile csr\.stan"):
        cc.CSR().fit(read_two_insurers(), program=path)
    with pytest.raises(cc.InputError, match=r"another model: this one runs runoff\.stan"):
        cc.Runoff().fit(read_two_insurers(), program=path)


def test_write_program_preserves_edits(tmp_path):
    assert MODEL.write_program(tmp_path) == MODEL.write_program(tmp_path)
    text = write_edited_program(tmp_path, ADDITIONS).read_bytes()
    with pytest.raises(cc.InputError, match="may hold your edits"):
        MODEL.write_program(tmp_path)
    assert (tmp_path / "inflation_pooled.stan").read_bytes() == text

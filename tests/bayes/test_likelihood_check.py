import re
from dataclasses import replace

import pytest

import claimcast as cc
from claimcast.bayes.engines.program import ProgramError, load_bundled_program
from claimcast.bayes.engines.syntax import parse_program
from claimcast.bayes.likelihood_check import INTERFACES, check_likelihood
from claimcast.core.resources import get_bundled_directory

PROGRAM_NAMES = sorted(path.stem for path in get_bundled_directory("stan").glob("*.stan"))
GROWTH_LIKELIHOOD = "log_ratio ~ normal(log(origin_ulr)[cell_origin] + log_g[cell_point], sigma);"


def edit_program(name, old, new):
    """Return the bundled program `name` with `old` replaced, and the location of its first occurrence."""
    program = load_bundled_program(name)
    file, text = next((file, text) for file, text in program.files.items() if old in text)
    line = text.count("\n", 0, text.index(old)) + 1
    files = {file: text.replace(old, new) for file, text in program.files.items()}
    return replace(program, files=files), f"{file}, line {line}"


@pytest.mark.parametrize("name", PROGRAM_NAMES)
def test_interface_names_variables_of_program(name):
    parsed = parse_program(load_bundled_program(name))
    assert set(INTERFACES[name].observations) <= parsed.get_variables("data")
    assert set(INTERFACES[name].free_variables) <= parsed.get_variables("transformed parameters")


@pytest.mark.parametrize("name", PROGRAM_NAMES)
def test_every_program_accepts_added_variable_and_rejects_added_likelihood_term(name):
    block = "\nmodel {"
    check_likelihood(edit_program(name, block, f"{block} real x = 1; target += x;")[0], name)
    term = f"target += sum(to_vector({INTERFACES[name].observations[0]}[1 : 1]));"
    with pytest.raises(ProgramError, match="changes the likelihood"):
        check_likelihood(edit_program(name, block, f"{block} {term}")[0], name)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("growth_curve", "log_g = log_growth(", "log_g = 2 * log_growth("),
        ("growth_curve", "+ log_g[cell_point], sigma);", "+ 2 * log_g[cell_point], sigma);"),
        ("growth_curve", "log_g[cell_point], sigma);", "log_g[cell_point], 2 * sigma);"),
        ("growth_curve", "log(point_age)", "log(point_age - 0.5)"),
        ("growth_curve", "  real log_prior =", "  company_omega *= 2; real log_prior ="),
        (
            "inflation_pooled",
            "level, level * inflation, variance",
            "level, level * expm1(inflation), variance",
        ),
        ("inflation_hierarchical", "(observed, time, weight", "(observed, square(time), weight"),
        ("inflation_hierarchical", "  real log_lik_total", "  own_inflation += 0.01; real log_lik_total"),
        ("inflation_correlated", "s[:, 3] - level - increase", "s[:, 3] - 2 * level - increase"),
        ("csr", "exp(years * slowing)", "1 + years * slowing"),
        ("csr", "-expm1(slowing)", "-slowing"),
        ("medical_trend", "log_claim - log_shortfall", "log_claim - 0.1 - log_shortfall"),
        ("age_trend", "linspaced_vector(T, 1 - T, 0)", "linspaced_vector(T, 1, T)"),
        ("runoff", "log_mean = log_start", "log_mean = 0.1 + log_start"),
        ("paid_incurred", "log_steady = log_start", "log_steady = 0.1 + log_start"),
    ],
)
def test_changed_mean_or_variance_is_rejected_with_line(name, old, new):
    program, location = edit_program(name, old, new)
    with pytest.raises(ProgramError, match=f"^{re.escape(location)} changes the likelihood"):
        check_likelihood(program, name)


def test_removed_likelihood_is_rejected():
    with pytest.raises(ProgramError, match="changes the likelihood"):
        check_likelihood(edit_program("growth_curve", GROWTH_LIKELIHOOD, "")[0], "growth_curve")


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("growth_curve", "prior_lpdf(ulr | ulr_prior)", "gamma_lpdf(ulr | 6, 10)"),
        ("growth_curve", "origin_ulr ~ normal(", "origin_ulr ~ student_t(4, "),
        ("growth_curve", "log_ratio ~ normal(", "log_ratio ~ student_t(4, "),
        ("growth_curve", "log_growth", "compute_curve"),
        ("growth_curve", "log_age", "\n/* renamed */ log_years"),
        ("inflation_hierarchical", "real<multiplier=0.01> inflation;", "real<lower=0.03> inflation;"),
        ("inflation_pooled", "normal_lpdf(log(level) |", "student_t_lpdf(log(level) | 4,"),
        ("inflation_correlated", "return cauchy_lpdf(", "return logistic_lpdf("),
        ("csr", "prior_lpdf(gamma | gamma_prior)", "logistic_lpdf(gamma | 0, 0.01)"),
        ("csr", "  real log_prior", "  vector[2] x; for (n in 1 : 2) x[n] = alpha[n]; real log_prior"),
        ("medical_trend", "prior_lpdf(sigma_a | sigma_a_prior)", "exponential_lpdf(sigma_a | 2)"),
        ("age_trend", "target += log_prior +", "target += log_prior + normal_lpdf(drift | 0, 1) +"),
        ("runoff", "market_terms ~ normal(", "market_terms ~ student_t(4, "),
        ("paid_incurred", "market_terms ~ normal(0,", "market_terms ~ normal(0.1,"),
    ],
)
def test_edit_that_keeps_mean_is_accepted(name, old, new):
    program, _ = edit_program(name, old, new)
    assert program != load_bundled_program(name)
    assert not check_likelihood(program, name)


def test_fit_stops_for_changed_mean(experience, tmp_path):
    program, location = edit_program("inflation_pooled", "level * inflation", "level * expm1(inflation)")
    with pytest.raises(cc.InputError, match=f"^{location} changes the likelihood"):
        cc.ProductInflation("pooled").fit(experience, program=program.write(tmp_path), engine="embedded")

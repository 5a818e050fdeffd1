import numpy as np
import pytest
from scipy import stats

import claimcast as cc

DISTRIBUTIONS = {
    cc.Normal: lambda p: stats.norm(p.mean, p.sd),
    cc.LogNormal: lambda p: stats.lognorm(p.log_sd, scale=np.exp(p.log_mean)),
    cc.Cauchy: lambda p: stats.cauchy(p.location, p.scale),
    cc.StudentT: lambda p: stats.t(p.df, p.location, p.scale),
    cc.Beta: lambda p: stats.beta(p.a, p.b),
    cc.Uniform: lambda p: stats.uniform(p.lower, p.upper - p.lower),
}


@pytest.mark.parametrize("family", DISTRIBUTIONS)
@pytest.mark.parametrize(
    ("lower", "upper", "probability"),
    [(0.02, 0.06, 0.9), (0.001, 0.999, 0.5), (0.6, 0.6001, 0.99), (1e-6, 0.5, 0.8), (0.9, 0.9999, 0.95)],
)
def test_from_range_puts_probability_between_bounds(family, lower, upper, probability):
    tail = (1 - probability) / 2
    prior = family.from_range(lower, upper, probability)
    np.testing.assert_allclose(DISTRIBUTIONS[family](prior).cdf([lower, upper]), [tail, 1 - tail], atol=1e-6)


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda: cc.Normal.from_range(0.06, 0.02), "upper end"),
        (lambda: cc.Normal.from_range(0.02, 0.06, 90), "such as 0.9"),
        (lambda: cc.LogNormal.from_range(0, 1), "lower end"),
        (lambda: cc.Beta.from_range(40, 80), "below 1"),
        (lambda: cc.Uniform(-2, -1).plot(positive=True), "above zero"),
    ],
)
def test_invalid_range_is_rejected(build, expected):
    with pytest.raises(cc.InputError, match=expected):
        build()


@pytest.mark.parametrize("family", DISTRIBUTIONS)
def test_plot_shows_prior_density(family):
    prior = family.from_range(0.02, 0.06)
    ax = prior.plot()
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y, DISTRIBUTIONS[family](prior).pdf(x))
    assert "90% between 0.02 and 0.06" in ax.get_legend().texts[0].get_text()


def test_plot_shows_truncated_normal_as_half_normal():
    x, y = cc.Normal(0, 2).plot(positive=True).lines[0].get_data()
    np.testing.assert_allclose(y, stats.halfnorm(0, 2).pdf(x))

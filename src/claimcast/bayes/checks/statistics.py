"""Tests of the data against replicates of them.

A fit is closer to its data than to a replicate, so a direct comparison has little power. These tests
therefore first project out of the data, and out of each replicate, the effects that the model is free to
fit, and divide by the residual noise. Each then compares the strongest pattern of its kind with the strongest
in each replicate, which corrects for the number of patterns searched.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.special import bdtr, ndtr, ndtri, stdtr, stdtrit

from claimcast.bayes.checks import design
from claimcast.bayes.checks.design import ALL_OBSERVATIONS, Layout, Patterns, Site
from claimcast.bayes.checks.scores import Scores
from claimcast.core.arrays import Floats

SIGNIFICANCE_LEVEL = 0.005
"""For each of up to ten statistics."""
MAX_PATTERNS = 6
MIN_NOISE_RATIO = 0.7
"""A floor on the noise, relative to the replicates' median: what is small beside that is no finding."""
MIN_RESIDUAL_SHARE = 1e-3
"""A pattern of which the free effects leave a smaller share cannot be tested."""
ALIAS_CORRELATION = 0.98
"""The correlation above which two patterns cannot be distinguished."""
MIN_VARIANCE_REDUCTION = 0.15
"""Of a shock's prior variance. A smaller reduction may be Monte Carlo noise."""
MIN_SCORE = 1.5
"""A smaller shock or cell is no finding, however little the others vary."""
MIN_REFERENCE_SD = 0.1
MIN_REFERENCE_COUNT = 4
"""The number of other cells or shocks that a comparison with them needs."""
MIN_SERIES_SUM_OF_SQUARES = 1e-6
NOMINAL_COVERAGE = 0.8
MAX_PRIOR_SCORE = 4
"""Scores are clipped here, so that the extreme draws of a vague prior do not make any data look typical."""


@dataclass(frozen=True)
class CheckResult:
    """The outcome of one test."""

    statistic: str
    site: Site
    value: float
    limit: float
    """The value from which the result is significant."""
    p_value: float
    departure: float = np.nan
    """How far the data lie above the model at the site, as a fraction."""
    column: int = 0
    """The index among the patterns of this statistic. For a cell, that is its row."""
    aliases: tuple[Site, ...] = ()
    """Other sites that would explain the same departure."""
    rows: tuple[int, ...] = ()
    """The observations that a significant result concerns."""

    @property
    def is_significant(self) -> bool:
        return self.p_value < SIGNIFICANCE_LEVEL


class Residuals:
    """Scores from which the free effects, and each significant pattern so far, have been projected out."""

    def __init__(self, layout: Layout, scores: Scores, *, has_age_effects: bool) -> None:
        self._layout, blocks = layout, []
        for rows in layout.rows:
            effects = scores.weights[rows, None] * layout.build_free_effects(
                rows, has_age_effects=has_age_effects
            )
            basis = linalg.orth(effects / np.linalg.norm(effects, axis=0).clip(min=1e-300), rcond=1e-9)
            blocks.append(sparse.csr_matrix(basis))
        self._basis = sparse.block_diag(blocks, format="csr")[np.argsort(np.concatenate(layout.rows))]
        self._values: Floats = scores.values - self._basis @ (self._basis.T @ scores.values)

    @property
    def degrees_of_freedom(self) -> int:
        return int(len(self._values) - self._basis.shape[1])

    def find_strongest_pattern(self, patterns: Patterns) -> CheckResult | None:
        norms = self._compute_residual_norms(patterns)
        if not np.isfinite(norms).any():
            return None
        strengths = patterns.columns.T @ self._values / norms[:, None]
        column = int(np.abs(strengths[:, 0]).argmax())
        maxima = np.abs(strengths).max(axis=0) / self._estimate_noise()
        result = _compare_with_replicates(patterns.statistic, patterns.get_site(column), maxima)
        return replace(result, departure=float(strengths[column, 0] / norms[column]), column=column)

    def remove_pattern(self, patterns: Patterns, result: CheckResult) -> CheckResult:
        """Project out the pattern of `result`, so that no other test detects it again.

        Return `result` with its aliases and rows.
        """
        pattern = patterns.columns[:, [result.column]].toarray()
        rows = () if patterns.statistic == design.CURVATURE else tuple(np.flatnonzero(pattern).tolist())
        pattern -= self._basis @ (self._basis.T @ pattern)
        pattern /= np.linalg.norm(pattern)
        correlations = np.abs(patterns.columns.T @ pattern[:, 0]) / self._compute_residual_norms(patterns)
        self._values -= pattern * (pattern * self._values).sum(axis=0)
        self._basis = sparse.hstack([self._basis, sparse.csr_matrix(pattern)], format="csr")
        aliased_columns = np.flatnonzero(correlations > ALIAS_CORRELATION).tolist()
        aliases = tuple(patterns.get_site(column) for column in aliased_columns if column != result.column)
        return replace(result, aliases=aliases, rows=rows)

    def find_noisiest_series(self) -> CheckResult | None:
        """Test the series whose noise is highest relative to that of the others."""
        squares = np.array([np.square(self._values[rows]).sum(axis=0) for rows in self._layout.rows])
        is_testable = squares[:, 1:].mean(axis=1) > MIN_SERIES_SUM_OF_SQUARES
        if is_testable.sum() < 2:
            return None
        roots = np.cbrt(squares / self._estimate_noise() ** 2)  # about normal, after Wilson and Hilferty
        sds = np.where(is_testable, roots[:, 1:].std(axis=1), np.inf)
        z_scores = (roots - roots[:, 1:].mean(axis=1, keepdims=True)) / sds[:, None]
        site = self._layout.get_series_site(int(z_scores[:, 0].argmax()))
        return _compare_with_replicates(design.NOISE, site, z_scores.max(axis=0))

    def _estimate_noise(self) -> Floats:
        noise = np.sqrt(np.einsum("ij,ij->j", self._values, self._values) / self.degrees_of_freedom)
        return np.maximum(noise, max(MIN_NOISE_RATIO * float(np.median(noise)), 1e-9))

    def _compute_residual_norms(self, patterns: Patterns) -> Floats:
        """Return the norm of each pattern after projection, or infinity where it is negligible."""
        total, projected = (
            np.asarray(matrix.power(2).sum(axis=0)).ravel()
            for matrix in (patterns.columns, self._basis.T @ patterns.columns)
        )
        residual = total - projected
        return np.sqrt(np.where(residual > MIN_RESIDUAL_SHARE * total, residual, np.inf))


def check_patterns(layout: Layout, scores: Scores, *, has_age_effects: bool) -> Iterator[CheckResult]:
    """Yield the significant patterns, strongest first, then each other statistic's result on the rest."""
    residuals = Residuals(layout, scores, has_age_effects=has_age_effects)
    families = list(layout.generate_patterns(scores.weights, has_age_effects=has_age_effects))
    reported_statistics: set[str] = set()
    for iteration in range(MAX_PATTERNS + 1):
        if residuals.degrees_of_freedom < 2:
            return
        candidates = [
            (result, family) for family in families if (result := residuals.find_strongest_pattern(family))
        ]
        significant = [(result, family) for result, family in candidates if result.is_significant]
        if not significant or iteration == MAX_PATTERNS:
            break
        result, family = max(significant, key=lambda candidate: round(candidate[0].value, 6))
        reported_statistics.add(result.statistic)
        yield residuals.remove_pattern(family, result)
    for result, _ in candidates:
        if result.is_significant or result.statistic not in reported_statistics:
            yield result
    if noise_result := residuals.find_noisiest_series():
        yield noise_result


def check_cells_within_ages(layout: Layout, scores: Scores) -> Iterator[CheckResult]:
    """Yield the cells that are significant outliers among the other cells of their age.

    A model with a noise for each age widens it to accommodate such a cell, whose score is then ordinary.
    """
    ages = pd.factorize(layout.series.codes * len(layout.ages.labels) + layout.ages.codes)[0]
    rows = np.flatnonzero(scores.is_continuous)
    rows = rows[np.bincount(ages[rows])[ages[rows]] > MIN_REFERENCE_COUNT]
    if not len(rows):
        return
    values, ages = scores.values[rows], ages[rows]
    age_indicators = sparse.csr_matrix((np.ones(len(rows)), (ages, np.arange(len(rows)))))
    # The count, mean and variance of the other cells of each cell's age.
    count = np.bincount(ages)[ages, None] - 1
    mean = ((age_indicators @ values)[ages] - values) / count
    variance = ((age_indicators @ values**2)[ages] - values**2 - count * mean**2) / (count - 1)
    t_squared = (values - mean) ** 2 / (np.maximum(variance, MIN_REFERENCE_SD**2) * (1 + 1 / count))
    # Student's t as a normal score, so that ages with few cells and with many can be compared.
    z_scores = np.sqrt((count - 1) * np.log1p(t_squared / (count - 1)))
    strengths = np.where(np.abs(values) > MIN_SCORE, z_scores, 0)
    replicate_maxima = strengths[:, 1:].max(axis=0)
    for index in np.argsort(-strengths[:, 0])[:MAX_PATTERNS]:
        row = int(rows[index])
        statistics = np.append(strengths[index, 0], replicate_maxima)
        result = _compare_with_replicates(design.CELL, layout.get_cell_site(row), statistics)
        if result.is_significant:
            departure = float((values - mean)[index, 0] / scores.weights[row])
            yield replace(result, departure=departure, column=row, rows=(row,))


def check_zeros(observed: Floats, replicates: Floats) -> CheckResult:
    """Test for too many or too few amounts of zero or less."""
    count, replicate_counts = (observed <= 0).sum(), (replicates <= 0).sum(axis=1)
    upper_tail = (1 + (replicate_counts >= count).sum()) / (1 + len(replicate_counts))
    lower_tail = (1 + (replicate_counts <= count).sum()) / (1 + len(replicate_counts))
    if upper_tail <= lower_tail:
        limit = np.quantile(replicate_counts, 1 - SIGNIFICANCE_LEVEL / 2) + 1
    else:
        limit = np.quantile(replicate_counts, SIGNIFICANCE_LEVEL / 2) - 1
    p_value = min(1, 2 * min(upper_tail, lower_tail))
    return CheckResult(design.ZEROS, ALL_OBSERVATIONS, float(count), float(max(limit, 0)), p_value)


def check_shocks(shocks: Mapping[Site, Floats]) -> Iterator[CheckResult]:
    """Test a model's period effects against their standard normal prior, and against each other.

    Over data from the model, the posterior mean of such an effect has a variance of 1 less its posterior
    variance (Harvey and Koopman 1992). A one-off period causes two steps, so neighbours are not compared.
    """
    sites = list(shocks)
    means = np.array([np.mean(draws) for draws in shocks.values()])
    variance_reductions = 1 - np.array([np.var(draws) for draws in shocks.values()])
    scores = means / np.sqrt(np.maximum(variance_reductions, MIN_VARIANCE_REDUCTION))
    for rank, index in enumerate(np.argsort(-np.abs(scores))[:MAX_PATTERNS].tolist()):
        score, tail = scores[index], SIGNIFICANCE_LEVEL / 2 / len(scores)
        probability, limit = ndtr(-abs(score)), -ndtri(tail)
        is_distant = np.abs(np.arange(len(scores)) - index) > 1
        reference = scores[is_distant & (variance_reductions > MIN_VARIANCE_REDUCTION)]
        if len(reference) >= MIN_REFERENCE_COUNT and abs(score) > MIN_SCORE:
            sd = reference.std(ddof=1) * np.sqrt(1 + 1 / len(reference))
            mean = reference.mean() * np.sign(score)
            probability = min(probability, stdtr(len(reference) - 1, (mean - abs(score)) / sd))
            limit = np.clip(mean - sd * stdtrit(len(reference) - 1, tail), MIN_SCORE, limit)
        p_value = float(min(1, 2 * len(scores) * probability))
        result = CheckResult(
            design.SHOCK, sites[index], float(score), float(np.copysign(limit, score)), p_value
        )
        if result.is_significant or rank == 0:
            yield result


def check_coverage(loo_pit: Floats) -> CheckResult:
    """Test the share of observations within their leave-one-out 80% interval.

    Only too low a share is significant. A high one is common under a vague prior on the noise, and truncated
    importance sampling is biased towards it.
    """
    size, covered_count = len(loo_pit), int((np.abs(loo_pit - 0.5) < NOMINAL_COVERAGE / 2).sum())
    cdf = bdtr(np.arange(size + 1), size, NOMINAL_COVERAGE)
    limit = max((cdf < SIGNIFICANCE_LEVEL).sum() - 1, 0) / size
    return CheckResult(
        design.COVERAGE, ALL_OBSERVATIONS, covered_count / size, limit, float(cdf[covered_count])
    )


def check_prior_predictive(layout: Layout, scores: Scores) -> CheckResult:
    """Test how extreme the data are under the prior alone. The site is the most extreme series.

    The mean of the scores counts as well as their size, since a prior's extreme draws seldom share a sign.
    """
    clipped = scores.values.clip(-MAX_PRIOR_SCORE, MAX_PRIOR_SCORE)
    series_index = int(np.argmax([np.square(clipped[rows, 0]).mean() for rows in layout.rows]))
    distances = (np.sqrt(np.square(clipped).mean(axis=0)) + np.abs(clipped.mean(axis=0))) / 2
    return _compare_with_replicates(design.PRIOR, layout.get_series_site(series_index), distances)


def _compare_with_replicates(statistic: str, site: Site, values: Floats) -> CheckResult:
    """`values` holds the statistic of the data, then that of each replicate."""
    limit = np.quantile(values[1:], 1 - SIGNIFICANCE_LEVEL)
    p_value = (values >= values[0] - 1e-9).mean()
    return CheckResult(statistic, site, float(values[0]), float(limit), float(p_value))

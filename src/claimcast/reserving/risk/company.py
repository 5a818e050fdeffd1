"""A company's total over dependent lines, and the allocation of its capital to them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, collect_findings
from claimcast.core.formatting import format_list, quote_value
from claimcast.core.seeds import create_generator
from claimcast.core.validation import check_number
from claimcast.reserving.projection import Projection
from claimcast.reserving.risk.distributions import Distribution, Empirical
from claimcast.stats.matrices import compute_symmetric_root

INFLATION_SD = 0.05
COPULA_DRAW_COUNT = 200_000
TOLERANCE = 1e-8
TOTAL_LABEL = "total"


class CompanyTotal(NamedTuple):
    distribution: Distribution
    table: pd.DataFrame
    """A row for each line and a last one for the total: `mean`, `sd`, the capital `standalone` and
    `allocated`, and their difference `diversification`."""


def resolve_correlation(
    correlation: Any,
    lines: Mapping[str, Projection],
    *,
    one_year: bool = False,
    inflation_sd: float = INFLATION_SD,
    name: str = "correlation",
) -> tuple[Floats, tuple[Finding, ...]]:
    """Return the correlation matrix in the order of `lines`, and its findings.

    `correlation` is "inflation", or a value that `check_correlation` takes. Errors refer to it as `name`.
    """
    if isinstance(correlation, str) and correlation == "inflation":
        yearly_sd = check_number("inflation_sd", inflation_sd, at_least=0, at_most=1)
        return _compute_inflation_correlation(lines, yearly_sd, one_year)
    return check_correlation(name, correlation, list(lines)), ()


def check_correlation(name: str, correlation: Any, lines: Sequence[str]) -> Floats:
    """Return a valid matrix from one number, rows in the order of `lines`, a DataFrame or nested mappings."""
    matrix = _build_matrix(name, correlation, lines)
    errors = np.abs(matrix - matrix.T) + np.diag(np.abs(np.diag(matrix) - 1))
    for row, column in np.argwhere(errors > TOLERANCE).tolist():
        if row == column:
            raise InputError(
                f"In {name}, that of {lines[row]} with itself is {matrix[row, row]:g}. It must be 1."
            )
        raise InputError(
            f"In {name}, that of {lines[row]} with {lines[column]} is {matrix[row, column]:g}, and the "
            f"reverse is {matrix[column, row]:g}. The matrix must be symmetric."
        )
    min_eigenvalue = np.linalg.eigvalsh(matrix)[0]
    if min_eigenvalue < -TOLERANCE:
        raise InputError(
            f"{name} is not a correlation matrix: it has the negative eigenvalue {min_eigenvalue:.3g}, so no "
            "lines can have all these correlations at once. Move the most extreme ones nearer to the rest."
        )
    return matrix


def select_correlations(matrix: Floats, lines: Sequence[str], selected_lines: Sequence[str]) -> Floats:
    """Return the rows and columns of `selected_lines` from the `matrix` of all `lines`."""
    indices = [lines.index(line) for line in selected_lines]
    return matrix[np.ix_(indices, indices)]


def compute_company_total(
    lines: Mapping[str, Distribution], matrix: Floats, probability: float = 0.995, seed: int = 0
) -> CompanyTotal:
    """Join the distributions of `lines` by a Gaussian copula with the correlation `matrix`.

    Capital is the quantile at `probability` less the mean. The total's capital is allocated in proportion to
    each line's mean excess in the outcomes beyond the total's quantile.
    """
    amounts = _sample_copula(list(lines.values()), matrix, seed)
    total = Empirical(amounts.sum(axis=0))
    means = np.array([distribution.mean for distribution in lines.values()])
    means[np.abs(means) < TOLERANCE * amounts.std(axis=1)] = 0
    total_quantile = total.quantile(probability)
    excess = amounts[:, total.draws >= total_quantile].mean(axis=1) - means
    allocated = (total_quantile - means.sum()) * excess / (excess.sum() or 1)
    standalone = np.quantile(amounts, probability, axis=1) - means

    def append_total(values: Floats) -> list[float]:
        return [*values, values.sum()]

    columns = {
        "line": [*lines, TOTAL_LABEL],
        "mean": append_total(means),
        "sd": [*amounts.std(axis=1), total.draws.std()],
        "standalone": append_total(standalone),
        "allocated": append_total(allocated),
        "diversification": append_total(standalone - allocated),
    }
    return CompanyTotal(total, pd.DataFrame(columns))


def _sample_copula(distributions: Sequence[Distribution], matrix: Floats, seed: int) -> Floats:
    """Return lines by draws. Each line takes a fixed grid of quantiles, so only their pairing is random."""
    shape = len(distributions), COPULA_DRAW_COUNT
    normals = compute_symmetric_root(matrix) @ create_generator(seed, "company total").standard_normal(shape)
    probabilities = (np.arange(COPULA_DRAW_COUNT) + 0.5) / COPULA_DRAW_COUNT
    amounts = np.empty_like(normals)
    for index, distribution in enumerate(distributions):
        amounts[index, np.argsort(normals[index])] = distribution.quantiles(probabilities)
    return amounts


def _build_matrix(name: str, correlation: Any, lines: Sequence[str]) -> Floats:
    if isinstance(correlation, pd.DataFrame):
        correlation = correlation.to_dict("index")
    if isinstance(correlation, Mapping):
        return _build_matrix_from_mapping(name, correlation, lines)
    if isinstance(correlation, str):
        raise InputError(f'{name} is {quote_value(correlation)}. Give a number, a matrix, or "inflation".')
    if not np.iterable(correlation):
        return np.where(np.eye(len(lines)), 1, _check_entry(name, correlation))
    rows = [list(row) if np.iterable(row) else [] for row in correlation]
    if {len(rows), *map(len, rows)} != {len(lines)}:
        raise InputError(f"{name} needs {len(lines)} rows of {len(lines)} numbers, for {format_list(lines)}.")
    return np.array([[_check_entry(name, value) for value in row] for row in rows])


def _build_matrix_from_mapping(name: str, correlation: Mapping[Any, Any], lines: Sequence[str]) -> Floats:
    """Require each pair of `lines` in at least one order."""
    matrix = np.full((len(lines), len(lines)), np.nan)
    for line, entries in correlation.items():
        if not isinstance(entries, Mapping):
            raise InputError(
                f"In {name}, {quote_value(line)} needs its correlations by line, such as {{'Motor': 0.25}}."
            )
        for other_line, value in entries.items():
            cell = _find_line_index(name, line, lines), _find_line_index(name, other_line, lines)
            matrix[cell] = _check_entry(name, value)
    matrix = np.where(np.isnan(matrix), np.where(np.eye(len(lines)), 1, matrix.T), matrix)
    for row, column in np.argwhere(np.isnan(matrix)).tolist():
        raise InputError(f"{name} lacks the pair {lines[row]} and {lines[column]}. Give it, even if it is 0.")
    return matrix


def _find_line_index(name: str, line: object, lines: Sequence[str]) -> int:
    if str(line) not in lines:
        raise InputError(f"{name} names the line {quote_value(line)}. The lines are: {format_list(lines)}.")
    return lines.index(str(line))


def _check_entry(name: str, value: object) -> float:
    return check_number(f"An entry of {name}", value, at_least=-1, at_most=1)


def _compute_inflation_correlation(
    lines: Mapping[str, Projection], yearly_sd: float, one_year: bool
) -> tuple[Floats, tuple[Finding, ...]]:
    """Attribute part of each line's error to one random walk in all payments, by calendar period.

    Over one year, a line's loss has the same correlation with that walk as its payments of the year.
    """
    months_by_line = {
        line: projection.future.periods - projection.triangle.latest_valuation
        for line, projection in lines.items()
    }
    step_ends = np.unique(np.concatenate(list(months_by_line.values())))
    step_sds = yearly_sd * np.sqrt(np.diff(step_ends, prepend=0) / 12)
    finding = Finding(
        "inflation-exceeds-model-error",
        f"Inflation with a yearly sd of {yearly_sd:.1%} would alone give a wider range than the model does. "
        "The model's range is used and attributed wholly to inflation, so it may be too narrow.",
        parameter="correlation",
    )
    loadings, findings_by_line = [], {}
    for line, projection in lines.items():
        future = projection.future
        weights = future.in_next_year.astype(float) if one_year else np.ones(len(future.periods))
        is_after_step = months_by_line[line] >= step_ends[:, None]
        exposure = step_sds * (is_after_step @ (weights * future.sum_by_period(projection.expected)))
        model_sd, inflation_sd = projection.compute_sd(weights), float(np.linalg.norm(exposure))
        loadings.append(exposure / (max(model_sd, inflation_sd) or 1))
        findings_by_line[line] = [finding] if inflation_sd > model_sd else []
    matrix = np.array(loadings) @ np.array(loadings).T
    np.fill_diagonal(matrix, 1)
    return matrix, collect_findings(findings_by_line)

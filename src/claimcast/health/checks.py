"""Checks of health data that every model applies: outliers, unit errors and incomplete extracts."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.messages import Message, Option
from claimcast.health.periods import PERIOD_NAMES, build_step_frame, format_step, get_rate_period
from claimcast.report.table_format import format_amount
from claimcast.stats.robust import compute_mad, estimate_sd_from_mad

type DeclaredEvent = tuple[str | None, int]
"""The product and the first step of a benefit change, or None and the step of a disruption."""

MAX_FINDINGS_PER_CHECK = 5

OUTLIER_Z_THRESHOLD = 10  # in robust sds
NEIGHBOUR_COUNT = 4
MIN_LOG_CLAIM_SD = 0.03  # of a claim about its neighbours, at any exposure
MIN_CLAIM_RATIO = 0.02  # replaces a claim of zero on the log scale, relative to the product's median

EXPOSURE_JUMP_FACTOR = 4
EXPOSURE_JUMP_MADS = 6  # a jump must also exceed this multiple of the median change in log exposure
PERIOD_JUMP_FACTOR = 3  # which three quarters of the products must share
SHORT_HISTORY_FACTOR = 4  # for a product with too few claims to estimate a scale
UNIT_ERROR_FACTOR = 30
RANDOM_LOG_FACTOR = 20  # divided by sqrt(insured): the log of a factor that no large claim explains
MAX_CLAIM_FREE_YEARS = 300  # of cover
MAX_CLAIMANT_ONLY_RECORDS = 200

MIN_UNSETTLED_FALL = 0.1
RANDOM_FALL = 10  # divided by sqrt(insured): about two sds of a yearly change in inpatient claims
UNSETTLED_Z_THRESHOLD = 3
MIN_CHANGE_COUNT = 8  # to estimate a portfolio's dispersion, or to detect year-to-date sums
MIN_RISING_SHARE, MIN_SECOND_PERIOD_FACTOR = 0.95, 1.7  # of year-to-date sums

MIN_RELATIVE_NOISE = 1e-5  # what rounding to cents leaves


def check_outliers(
    experience: Experience, hint: Message | str = "", events: Iterable[DeclaredEvent] = ()
) -> list[Finding]:
    """Return findings for the claims and exposures that are inconsistent with the rest of `experience`.

    `hint` tells how the model treats an outlying claim that is correct. `events` are not outliers.
    """
    return list(_find_outliers(experience, hint, tuple(events)))


def check_last_period(experience: Experience) -> Iterator[Finding]:
    """Yield a finding if the portfolio's claims fall in the last period, as unsettled claims would."""
    frame, per_year = build_step_frame(experience).dropna(), experience.per_year
    year_before = frame.assign(step=frame["step"] + per_year)
    pairs = frame.merge(year_before, on=["product", "step"], suffixes=("", "_before"))
    insured = np.minimum(pairs["exposure"], pairs["exposure_before"])
    totals = pairs[["claim", "claim_before"]].mul(insured, axis=0).assign(insured=insured)
    totals = totals.groupby(pairs["step"]).sum()
    falls = (1 - totals["claim"] / totals["claim_before"])[totals["claim_before"] > 0]
    last_step = frame["step"].max()
    if last_step not in falls.index:
        return
    fall, earlier_falls = falls[last_step], falls.drop(last_step)
    random_fall = RANDOM_FALL / np.sqrt(totals["insured"][last_step] / per_year)
    if per_year > 1 and len(earlier_falls) >= MIN_CHANGE_COUNT:
        median = earlier_falls.median()
        sd = estimate_sd_from_mad(earlier_falls - median)
        random_fall = min(random_fall, median + UNSETTLED_Z_THRESHOLD * sd)
    if fall > max(MIN_UNSETTLED_FALL, random_fall):
        period = format_step(last_step, per_year)
        yield Finding(
            "last-period-unsettled",
            t"Over all products, claims per person fell by {fall:.0%} in {period}. If that "
            t"{PERIOD_NAMES[per_year]} is not fully settled, the forecast is too low: add its outstanding "
            t"claims, or give {Option('as_of', experience.last_year - 1)}.",
            location=Location(period=period),
        )


def check_claim_free_records(claims: pd.Series) -> Iterator[Finding]:
    """Yield a finding if the unadjusted yearly `claims` of many persons include no zero."""
    if claims.count() >= MAX_CLAIMANT_ONLY_RECORDS and not (claims == 0).any():
        yield Finding(
            "claimants-only",
            f"None of the {pluralize(claims.count(), 'record')} has claims of 0. If the insured without "
            "claims are missing, the price is too high: give each of them a row.",
        )


def require_noise(experience: Experience) -> None:
    """Raise an InputError for claims that lie exactly on lines, whose posterior variance tends to zero."""
    rows = build_step_frame(experience).dropna()
    products = rows["product"]
    time, claim = (rows[name] - rows[name].groupby(products).transform("mean") for name in ("step", "claim"))
    slope = (time * claim).groupby(products).transform("sum") / (time**2).groupby(products).transform("sum")
    # Any two points lie on a line, so with two periods only equal claims show a lack of noise.
    residual = claim - slope.fillna(0) * time if products.value_counts().max() > 2 else claim
    if np.abs(residual).max() <= MIN_RELATIVE_NOISE * rows["claim"].max():
        raise InputError(
            "The data have no noise: each product's claims are constant, or lie exactly on a line. Give the "
            "observed claims, not priced or smoothed ones."
        )


def locate_product(product: object, period: object = None) -> Location:
    return Location(scope=(str(product),), period=period)


@lru_cache(maxsize=1)  # a sensitivity study fits one experience many times
def _find_outliers(
    experience: Experience, hint: Message | str, events: tuple[DeclaredEvent, ...]
) -> tuple[Finding, ...]:
    frame, per_year = build_step_frame(experience), experience.per_year
    rows = _split_series(frame.dropna(), events)
    checks = [
        _check_claims(rows, per_year, hint),
        _check_exposures(frame, per_year),
        chain(_check_zero_claims(rows, per_year), _check_levels(rows, per_year)),
    ]
    findings = [finding for check in checks for finding in islice(check, MAX_FINDINGS_PER_CHECK)]
    findings.extend(list(_check_year_to_date(rows, per_year)) or _check_period_jumps(rows, per_year))
    if get_rate_period(experience) != "year":
        findings.append(
            Finding(
                "numbered-periods",
                t"The periods are numbered up to {experience.last_year}, and each counts as a year. If they "
                t"are quarters or months, no rate is yearly: give {Option('grain', 'quarter')} or month.",
            )
        )
    return tuple(findings)


def _split_series(rows: pd.DataFrame, events: Iterable[DeclaredEvent]) -> pd.DataFrame:
    """Drop the disrupted periods, and add the column `series`, which changes at each benefit change."""
    rows = rows.assign(series=rows["product"])
    for product, step in events:
        if product is None:
            rows = rows[rows["step"] != step]
        else:
            is_changed = (rows["product"] == product) & (rows["step"] >= step)
            rows = rows.assign(series=rows["series"].mask(is_changed, rows["series"] + f"\n{step}"))
    return rows


def _check_claims(rows: pd.DataFrame, per_year: int, hint: Message | str) -> Iterator[Finding]:
    """Test each series' most extreme claim against its neighbours, net of the effects of all products.

    The scale and the expected claims are medians, so that the tested claim influences neither.
    """
    median_claim = rows.groupby("series")["claim"].transform("median")
    rows = rows.assign(ratio=rows["claim"] / median_claim)[median_claim > 0]
    is_zero = (rows["claim"] == 0).groupby(rows["series"])  # several zeros are normal for a rare cover
    rows = rows[(is_zero.transform("size") > 2) & (is_zero.transform("sum") < 2)]
    if rows.empty:
        return
    series, steps = rows["series"], rows["step"]
    logs = np.log(rows["ratio"].clip(lower=MIN_CLAIM_RATIO))
    growth = (logs.groupby(series).diff() / steps.groupby(series).diff()).median()
    logs -= growth * steps
    logs -= logs.groupby(series).transform("median")
    peer_count = logs.groupby(steps).transform("size")
    logs -= logs.where(rows["claim"] > 0).groupby(steps).transform("median").where(peer_count > 2).fillna(0)
    residuals = logs - logs.groupby(series).transform(_compute_neighbour_medians)
    variance = estimate_sd_from_mad(residuals * np.sqrt(rows["exposure"])) ** 2 / rows["exposure"]
    period_variance = (variance.groupby(steps).transform("median") / peer_count).where(peer_count > 2, 0)
    # An excess counts in amounts, as in a model with normal errors. A shortfall counts in logs, which
    # detects a missing digit.
    deviations = np.maximum(np.expm1(residuals), -residuals)
    scores = deviations / np.sqrt(variance + period_variance + MIN_LOG_CLAIM_SD**2)
    max_scores = scores[scores.groupby(series).idxmax()]
    for row, score in max_scores[max_scores > OUTLIER_Z_THRESHOLD].sort_values(ascending=False).items():
        expected = max(rows["ratio"][row], MIN_CLAIM_RATIO) * median_claim[row] / np.exp(residuals[row])
        period = format_step(steps[row], per_year)
        text = (
            f"The claim in {period} is {format_amount(rows['claim'][row])}, where the other data suggest "
            f"about {format_amount(expected)}. That is {score:,.0f} standard deviations away, above the "
            f"limit of {OUTLIER_Z_THRESHOLD}. Check that figure."
        )
        yield Finding(
            "health-claim-outlier",
            Message(text, " ", hint) if hint else text,
            location=locate_product(rows["product"][row], period),
        )


def _compute_neighbour_medians(series: pd.Series) -> Floats:
    """Return, for each value, the median of the nearest other values."""
    values = series.to_numpy()
    positions, width = np.arange(len(values)), min(NEIGHBOUR_COUNT + 1, len(values))
    windows = np.clip(positions - width // 2, 0, len(values) - width)[:, None] + np.arange(width)
    neighbours = windows[windows != positions[:, None]].reshape(len(values), -1)
    return np.median(values[neighbours], axis=1)


def _check_zero_claims(rows: pd.DataFrame, per_year: int) -> Iterator[Finding]:
    """Several zeros are normal for a small product. In a large one they indicate missing claims."""
    period_counts = rows.groupby("product").size()
    for product, zero_rows in rows[rows["claim"] == 0].groupby("product", sort=False):
        if len(zero_rows) == 1 and period_counts[product] > 2:
            continue  # `_check_claims` tests a single zero
        cover = zero_rows["exposure"] / per_year
        claim_free_years = cover.sum() if len(zero_rows) == period_counts[product] else cover.max()
        if claim_free_years >= MAX_CLAIM_FREE_YEARS:
            periods = [format_step(step, per_year) for step in zero_rows["step"]]
            yield Finding(
                "health-zero-claims",
                f"The claims are 0 in {format_list(periods)}, with up to {zero_rows['exposure'].max():,.0f} "
                "insured. That lowers the price. If those claims are unknown, leave them empty.",
                location=locate_product(product, periods[0]),
            )


def _check_levels(rows: pd.DataFrame, per_year: int) -> Iterator[Finding]:
    """Compare products, for errors that affect all claims of a product or one that has at most two."""
    positive_rows = rows[rows["claim"] > 0]
    levels = positive_rows.groupby("product")["claim"].median()
    exposure = rows.groupby("product")["exposure"].agg(["min", "size"])
    random_log_factor = RANDOM_LOG_FACTOR / np.sqrt(exposure["min"] / per_year)
    lower, upper = (levels.quantile(0.5, interpolation=side) for side in ("lower", "higher"))
    peer_levels = pd.Series(np.where(levels > lower, lower, upper), levels.index)
    limits = np.maximum(np.log(UNIT_ERROR_FACTOR), random_log_factor[levels.index])
    is_outlier = np.log(levels / peer_levels).abs() > limits
    for product in levels.index[is_outlier]:
        yield Finding(
            "product-level-outlier",
            f"The claims are about {format_amount(levels[product])}, against a median of "
            f"{format_amount(peer_levels[product])} in the other products. Check that they are per person, "
            "and in the same unit.",
            location=locate_product(product),
        )
    products = positive_rows["product"]
    is_short = products.map(exposure["size"]).le(2) & ~products.map(is_outlier).astype(bool)
    for product, history in positive_rows[is_short].groupby("product", sort=False):
        peers, claims = levels.drop(product), history["claim"].to_numpy()
        if peers.empty:
            continue
        limit = max(np.log(SHORT_HISTORY_FACTOR), random_log_factor[product])
        distances = np.abs(np.log(claims / claims.clip(peers.min(), peers.max())))
        if max(distances.max(), np.ptp(np.log(claims))) > limit:
            amounts = " and ".join(
                f"{format_amount(claim)} in {format_step(step, per_year)}"
                for claim, step in zip(claims, history["step"], strict=True)
            )
            yield Finding(
                "short-history-outlier",
                f"The claims are {amounts}, against about {format_amount(peers.min())} to "
                f"{format_amount(peers.max())} in the other products. The price rests on these claims "
                "alone, so check them.",
                location=locate_product(product),
            )


def _compute_log_changes(rows: pd.DataFrame) -> pd.Series:
    """Return the change from the previous claim of each series, where both are above zero."""
    return pd.Series(np.log(rows["claim"].where(rows["claim"] > 0))).groupby(rows["series"]).diff()


def _check_period_jumps(rows: pd.DataFrame, per_year: int) -> Iterator[Finding]:
    """A period in another unit affects all products alike, so no single claim is an outlier."""
    changes = _compute_log_changes(rows).groupby(rows["step"])
    shared_change = np.maximum(changes.quantile(0.25), -changes.quantile(0.75))
    steps = shared_change.index[(shared_change > np.log(PERIOD_JUMP_FACTOR)) & (changes.count() > 2)]
    if len(steps):
        factors = np.exp(changes.median())
        jumps = [f"{float(f'{factors[step]:.2g}'):,g} in {format_step(step, per_year)}" for step in steps]
        yield Finding(
            "period-level-jump",
            f"Most products' claims change by a factor of about {format_list(jumps)}. Check the unit.",
            location=Location(period=format_step(steps[0], per_year)),
        )


def _check_year_to_date(rows: pd.DataFrame, per_year: int) -> Iterator[Finding]:
    """Cumulative sums never fall within a year, and their second period is about twice the first."""
    changes, index_in_year = _compute_log_changes(rows), rows["step"] % per_year
    within_year = changes[index_in_year > 0].dropna()
    if len(within_year) < MIN_CHANGE_COUNT or (within_year > 0).mean() < MIN_RISING_SHARE:
        return
    if changes[index_in_year == 1].dropna().median() > np.log(MIN_SECOND_PERIOD_FACTOR):
        yield Finding(
            "year-to-date-claims",
            "The claims rise through every year and then restart, as sums for the year to date do. If they "
            f"are such sums, the price is much too high: give the claims of each {PERIOD_NAMES[per_year]}.",
        )


def _check_exposures(frame: pd.DataFrame, per_year: int) -> Iterator[Finding]:
    """Detect a peak or a dip, or a jump at either end. A small first period is a launch, not an error."""
    products = frame["product"]
    exposure = frame["exposure"].groupby(products)
    before, after = (np.log(frame["exposure"] / exposure.shift(shift)) for shift in (1, -1))
    log_ratios = pd.DataFrame({"before": before, "after": after})
    limit = np.fmax(np.log(EXPOSURE_JUMP_FACTOR), EXPOSURE_JUMP_MADS * compute_mad(before))
    is_high, is_low = log_ratios.min(axis=1) > limit, log_ratios.max(axis=1) < -limit
    follows_launch = (exposure.cumcount() == 1) & after.isna()
    is_jump = (is_high & ~follows_launch) | (is_low & before.notna())
    is_spike = (is_high | is_low) & before.notna() & after.notna()
    # An end only appears to jump if it is next to a peak or a dip.
    adjoins_spike = is_spike.groupby(products).shift(1, fill_value=False)
    adjoins_spike |= is_spike.groupby(products).shift(-1, fill_value=False)
    for row in frame.index[is_spike | (is_jump & ~adjoins_spike)]:
        expected = frame["exposure"][row] / np.exp(log_ratios.loc[row].mean())
        period = format_step(frame["step"][row], per_year)
        yield Finding(
            "health-exposure-outlier",
            f"The exposure in {period} is {frame['exposure'][row]:,.6g}, against about "
            f"{format_amount(expected)} in the adjacent periods. It sets the weight of that claim and the "
            "width of a forecast. Check that figure.",
            location=locate_product(products[row], period),
        )

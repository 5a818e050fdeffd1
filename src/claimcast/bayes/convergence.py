"""R-hat and effective sample sizes, after Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021).

ArviZ gives the same values, one parameter at a time and after a slow import. Every fit needs them for up to
thousands of parameters, so these functions are vectorised. Arrays have the shape (parameter, chain, draw).
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from claimcast.core.arrays import Floats

BLOCK_SIZE = 64
"""The number of parameters processed at a time, to stay within the processor's cache."""


def compute_convergence_statistics(draws: Floats) -> Floats:
    """Return rows of R-hat, bulk ESS and tail ESS. They are NaN for a constant parameter."""
    statistics = np.full((len(draws), 3), np.nan)
    varying = np.flatnonzero(np.ptp(draws, axis=(1, 2)) > 0)
    for start in range(0, len(varying), BLOCK_SIZE):
        rows = varying[start : start + BLOCK_SIZE]
        statistics[rows] = _compute_block_statistics(draws[rows])
    return statistics


def compute_mean_mcse(draws: Floats) -> Floats:
    """Return the Monte Carlo standard error of each parameter's mean."""
    return draws.std(axis=(1, 2), ddof=1) / np.sqrt(_compute_ess(_split_chains(draws)))


def _compute_block_statistics(draws: Floats) -> Floats:
    halves = _split_chains(draws)
    low, median, high = np.quantile(draws.reshape(len(draws), -1), [0.05, 0.5, 0.95], axis=1)[..., None, None]
    scores = _normalize_ranks(halves)
    r_hat = np.fmax(_compute_r_hat(scores), _compute_r_hat(_normalize_ranks(np.abs(halves - median))))
    ess_tail = np.minimum(
        _compute_ess((halves <= low).astype(float)), _compute_ess((halves <= high).astype(float))
    )
    return np.column_stack([r_hat, _compute_ess(scores), ess_tail])


def _split_chains(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normalize_ranks(draws: Floats) -> Floats:
    """Return the normal score of each draw's rank among all draws of its parameter."""
    pooled = draws.reshape(len(draws), -1)
    size = pooled.shape[1]
    order = np.argsort(pooled, axis=1)
    # Ties, as after a rejected proposal, share the mean of their first and last ranks.
    is_boundary = np.diff(np.take_along_axis(pooled, order, axis=1), axis=1) != 0
    ranks = np.arange(size)
    first_rank = np.maximum.accumulate(np.where(np.insert(is_boundary, 0, True, axis=1), ranks, 0), axis=1)
    run_ends = np.where(np.insert(is_boundary, size - 1, True, axis=1), ranks, size)
    last_rank = np.minimum.accumulate(run_ends[:, ::-1], axis=1)[:, ::-1]
    score_by_half_rank = ndtri((np.arange(2 * size - 1) / 2 + 1 - 3 / 8) / (size + 1 / 4))
    scores = np.empty_like(pooled)
    np.put_along_axis(scores, order, score_by_half_rank[first_rank + last_rank], axis=1)
    return scores.reshape(draws.shape)


def _compute_r_hat(draws: Floats) -> Floats:
    length = draws.shape[2]
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt((length - 1) / length + between / within)


def _compute_ess(draws: Floats) -> Floats:
    _, chain_count, length = draws.shape
    total = chain_count * length
    means = draws.mean(axis=2, keepdims=True)
    padded_length = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(draws - means, padded_length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded_length)[:, :length] / length
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence: sum pairs of lags while they are positive and decreasing.
    pair_count = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * pair_count : 2]
    pairs = even + correlation[:, 1 : 2 * pair_count : 2]
    stop = np.where((pairs <= 0).any(axis=1), (pairs <= 0).argmax(axis=1), pair_count - 1)
    monotone = np.where(np.arange(pair_count) < stop[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    correlation_time = 2 * monotone.sum(axis=1) - 1 + np.maximum(even[np.arange(len(draws)), stop], 0)
    return np.where(variance[:, 0] > 0, total / np.maximum(correlation_time, 1 / np.log10(total)), total)

"""Whether to repeat a run that failed its checks, and with which settings.

Costs are counted in gradient evaluations and never in time, so the outcome does not depend on the machine.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from claimcast.bayes.diagnostics import Diagnostics
from claimcast.bayes.engines.engine import SamplerSettings
from claimcast.core.arrays import Floats
from claimcast.core.seeds import derive_seed

MAX_RETRIES = 2
BUDGET_FACTOR = 5.0
"""The cost of all retries together, as a multiple of the first run's."""
STEP_COUNT_EXPONENT = 0.35
"""Steps grow as this power of the reduction in the rejection rate: a fifth takes 1.5 to 2 times the steps."""
MAX_RETRY_TREEDEPTH = 12
RETRY_WARMUP = 1000
PILOT_WARMUP = 250
PILOT_DRAWS = 25
SEVERE_R_HAT = 1.1
SEVERE_DIVERGENCE_RATE = 0.02
MAX_SATURATED_SHARE = 0.5
"""The share of steps in trees at the depth limit above which a severe failure is not retried."""


def estimate_cost(settings: SamplerSettings, stats: Mapping[str, Floats]) -> float:
    """Return the gradient count of a run whose transitions, warm-up included, are as long as in `stats`."""
    return float(stats["n_steps"].mean()) * settings.chains * settings.iterations


def choose_retry_settings(
    settings: SamplerSettings, diagnostics: Diagnostics, stats: Mapping[str, Floats], budget: float
) -> SamplerSettings | None:
    """Return the most conservative settings whose expected cost is within `budget`, or None."""
    steps = stats["n_steps"]
    saturated_share = steps[stats["tree_depth"] >= settings.max_treedepth].sum() / max(steps.sum(), 1)
    if is_severe_failure(diagnostics, stats) and (
        saturated_share > MAX_SATURATED_SHARE or diagnostics.retries
    ):
        return None
    for candidate in _generate_candidates(settings, diagnostics):
        step_factor = ((1 - settings.adapt_delta) / (1 - candidate.adapt_delta)) ** STEP_COUNT_EXPONENT
        depth_factor = 1 + saturated_share * (2 ** (candidate.max_treedepth - settings.max_treedepth) - 1)
        if estimate_cost(candidate, stats) * step_factor * depth_factor <= budget:
            return candidate
    return None


def is_severe_failure(diagnostics: Diagnostics, stats: Mapping[str, Floats]) -> bool:
    """Return whether a run explored too little of the posterior to predict the cost of a better one."""
    max_divergences = SEVERE_DIVERGENCE_RATE * stats["diverging"].size
    return diagnostics.r_hat > SEVERE_R_HAT or diagnostics.divergences > max_divergences


def build_pilot_settings(settings: SamplerSettings, budget: float) -> SamplerSettings:
    """Return a short run that measures the step count, with trees just deep enough to exceed `budget`."""
    affordable_steps = budget / (settings.chains * settings.iterations)
    depth = min(settings.max_treedepth, math.ceil(math.log2(max(affordable_steps, 1) + 1)) + 1)
    return replace(settings, warmup=PILOT_WARMUP, draws=PILOT_DRAWS, thin=1, max_treedepth=depth)


def _generate_candidates(settings: SamplerSettings, diagnostics: Diagnostics) -> Iterator[SamplerSettings]:
    """Yield longer chains for poor mixing, smaller steps for divergences and deeper trees for depth hits."""
    thin = settings.thin * (2 if diagnostics.has_poor_mixing else 1)
    reseeded = replace(settings, seed=derive_seed(settings.seed, "retry"), thin=thin)
    # Among thousands of parameters, one R-hat can exceed the limit by chance.
    if diagnostics.passes_if_doubled and not diagnostics.retries:
        yield reseeded
        return
    depth = min(MAX_RETRY_TREEDEPTH, settings.max_treedepth + 1)
    rejection_divisors = [2, 1]
    if diagnostics.treedepth_hits:
        depth, rejection_divisors = MAX_RETRY_TREEDEPTH, [1]
    if diagnostics.divergences:
        rejection_divisors = [5, 2]
    for divisor in rejection_divisors:
        adapt_delta = round(1 - (1 - settings.adapt_delta) / divisor, 6)
        for warmup in (max(RETRY_WARMUP, settings.warmup), RETRY_WARMUP // 2, RETRY_WARMUP // 4):
            yield replace(
                reseeded, warmup=warmup, metric="diag_e", adapt_delta=adapt_delta, max_treedepth=depth
            )

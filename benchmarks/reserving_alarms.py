"""How often the outlier checks give a finding on the standard panel, and detect an injected error."""

import warnings
from dataclasses import replace

import numpy as np
from measure import print_table

import claimcast as cc
from claimcast.reserving.screening.cells import check_cells
from claimcast.reserving.screening.premium import find_premium_replacements

FACTORS = (0.001, 0.1, 0.3, 0.5, 2, 3, 10, 1000)
APPROXIMATE_SETTINGS = {"method": "approximate", "chains": 1, "draws": 100}


def is_premium_error_detected(triangle, factor, rng):
    origin_index, premium = rng.integers(len(triangle.origins)), triangle.premium.copy()
    premium[origin_index] *= factor
    replacements = find_premium_replacements(replace(triangle, premium=premium), cc.Runoff())
    return any(replacement.origin_index == origin_index for replacement in replacements)


def is_cell_error_detected(triangle, factor, rng):
    (origin_index, age_index), values = rng.choice(np.argwhere(triangle.observed)), triangle.cumulative.copy()
    values[origin_index, age_index] *= factor
    modified = replace(triangle, cumulative=values, incremental=np.diff(values, prepend=0))
    return any(
        finding.location.origin == triangle.origins[origin_index] for finding in check_cells(modified, None)
    )


def count_groups(fit, code):
    return len({finding.location.scope for finding in fit.findings if finding.code == code})


def print_finding_counts(panel):
    premium_count = sum(bool(find_premium_replacements(triangle, cc.Runoff())) for triangle in panel)
    low_count = count_groups(cc.ChainLadder().fit(panel, progress=False), "low-first-amount")
    rows = [("premium-outlier", premium_count), ("low-first-amount", low_count)]
    for model in (cc.ChainLadder(), cc.Mack(), cc.Tweedie(), cc.Runoff(alone=True)):
        settings = APPROXIMATE_SETTINGS if model.abilities.sampling else {}
        fit = model.fit(panel, seed=1, progress=False, **settings)
        rows.append((f"cell-outlier: {type(model).__name__}", count_groups(fit, "cell-outlier")))
    print_table(["Finding", f"Triangles of {len(panel)}"], rows)


def print_detection_rates(panel):
    rng, rows = np.random.default_rng(1), []
    checks = {"One premium": is_premium_error_detected, "One cumulative amount": is_cell_error_detected}
    for name, is_detected in checks.items():
        rates = [np.mean([is_detected(triangle, factor, rng) for triangle in panel]) for factor in FACTORS]
        rows.append((name, *(f"{rate:.0%}" for rate in rates)))
    print_table(["Detected, if multiplied by", *map(str, FACTORS)], rows)


def main():
    warnings.simplefilter("ignore", cc.ClaimcastWarning)
    panel = list(cc.read_schedule_p().as_of(1997).values())
    print_finding_counts(panel)
    print_detection_rates(panel)


if __name__ == "__main__":
    main()

"""From normalised records to the panels that are resampled, and to tables that need no resampling."""

import numpy as np
import pandas as pd

from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import get_natural_sort_key, pluralize
from claimcast.health.checks import locate_product
from claimcast.health.error_structure.resampling import Panel

MIN_PERSON_COUNT = 20  # in a product and year; with fewer, some resamples would be empty
MIN_RELATIVE_VARIATION = 1e-9
AGE_BAND_WIDTH = 5
_REQUIREMENT = f"at least {MIN_PERSON_COUNT} persons and claims that vary"


def add_residuals(rows: pd.DataFrame) -> pd.DataFrame:
    """Return `rows` with `residual`: the claims less the weight times the level of the product and year."""
    cells = rows.groupby(["product", "year"], observed=True)
    level = cells["claims"].transform("sum") / cells["weight"].transform("sum")
    return rows.assign(residual=rows["claims"] - level * rows["weight"])


def build_panels(rows: pd.DataFrame, last_year: int) -> tuple[dict[str, Panel], list[Finding]]:
    """Return each product's persons by year, and findings for the data that are too sparse to resample."""
    panels, findings = {}, []
    # Persons are ordered by label, so that the result does not depend on the order of the rows.
    ranks = rows["person"].cat.categories.argsort().argsort()
    columns = rows[["year", "exposure", "weight", "claims", "residual"]]
    columns = columns.assign(person=ranks[rows["person"].cat.codes])
    for product, product_rows in columns.groupby(rows["product"], observed=True):
        terms = product_rows.assign(
            persons=product_rows["weight"] > 0, variation=product_rows["residual"].abs()
        )
        sums = terms.groupby("year")[["exposure", "weight", "claims", "persons", "variation"]].sum()
        is_usable = (sums["persons"] >= MIN_PERSON_COUNT) & (sums["claims"] > 0)
        is_usable &= sums["variation"] > MIN_RELATIVE_VARIATION * sums["claims"]
        if is_usable.sum() < 2:
            text = f"The error structure excludes this product: it needs two years with {_REQUIREMENT}."
            findings.append(Finding("error-structure-sparse-data", text, location=locate_product(product)))
            continue
        for year in sums.index[~is_usable]:
            text = f"The error structure excludes {year}: a year needs {_REQUIREMENT}."
            findings.append(
                Finding("error-structure-sparse-data", text, location=locate_product(product, year))
            )
        panels[str(product)] = _build_panel(product_rows, sums[is_usable], last_year)
    if not any(len(panel.times) >= 3 for panel in panels.values()):
        raise FitError(
            f"The error structure needs a product with three years, each with {_REQUIREMENT}. Use a preset "
            "correlation instead."
        )
    if not any((np.count_nonzero(panel.weight, axis=1) > 1).any() for panel in panels.values()):
        raise InputError(
            f"None of the {pluralize(len(rows), 'row')} shares its person with another year, so every "
            "correlation would be zero. The column person must keep one label for a person over the years."
        )
    return {product: panels[product] for product in sorted(panels, key=get_natural_sort_key)}, findings


def compute_sd_by_age(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the sd per person by product and age band, over all years.

    This is the first-order limit of the bootstrap. Resampling itself would often leave a band empty.
    """
    weight, residual = rows["weight"], rows["residual"]
    terms = rows[["product", "year", "exposure", "weight", "residual"]].assign(
        age=rows["age"] // AGE_BAND_WIDTH * AGE_BAND_WIDTH,
        residual_squared=residual**2,
        cross_product=residual * weight,
        weight_squared=weight**2,
        persons=weight > 0,
    )
    cells = terms.groupby(["product", "age", "year"], observed=True).sum()
    cells = cells[cells["persons"] >= MIN_PERSON_COUNT]
    shift = cells["residual"] / cells["weight"]  # from the level of the product to that of the band
    squares = (
        cells["residual_squared"] - 2 * shift * cells["cross_product"] + shift**2 * cells["weight_squared"]
    )
    cells["variance"] = cells["exposure"] ** 2 * squares.clip(lower=0) / cells["weight"] ** 2
    bands = cells.groupby(["product", "age"], observed=True)[["exposure", "variance"]].sum()
    bands["sd_per_person"] = np.sqrt(bands.pop("variance") / bands["exposure"])
    return bands.reset_index().astype({"product": str})


def tabulate_largest_claims(rows: pd.DataFrame, uncapped_claims: pd.Series) -> pd.DataFrame:
    """Return the rows of `uncapped_claims`, with each one's share of the variance after any cap."""
    largest = rows.loc[uncapped_claims.index]
    variance_share = largest["residual"] ** 2 / (rows["residual"] ** 2).sum()
    table = largest[["person", "product", "year", "age"]].astype({"person": str, "product": str})
    return table.assign(claims=uncapped_claims, variance_share=variance_share).reset_index(drop=True)


def _build_panel(rows: pd.DataFrame, sums: pd.DataFrame, last_year: int) -> Panel:
    """Return the panel of one product's `rows`, for the years in the index of `sums`."""
    rows = rows[rows["year"].isin(sums.index)]
    person_index = pd.factorize(rows["person"], sort=True)[0]
    year_index = np.searchsorted(sums.index, rows["year"])
    weight, residual = np.zeros((2, person_index.max() + 1, len(sums)))
    weight[person_index, year_index] = rows["weight"]
    residual[person_index, year_index] = rows["residual"]
    times = sums.index.to_numpy(dtype=np.int64) - last_year - 1
    level = (sums["claims"] / sums["weight"]).to_numpy()
    return Panel(times, sums["exposure"].to_numpy(), level, weight, residual)

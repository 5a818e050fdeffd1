"""The parsers of the columns that the health readers share."""

import re

import numpy as np
import pandas as pd

from claimcast.containers.experience import DEFAULT_PRODUCT
from claimcast.containers.records import SEXES
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, get_natural_sort_key
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs.parsing.amounts import Amounts
from claimcast.inputs.parsing.names import compact_name, matches_name
from claimcast.inputs.parsing.periods import get_distinct_texts
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.parsing.subtotals import check_largest_group, find_subtotals
from claimcast.inputs.schemas import PROFILE
from claimcast.inputs.table import Column, Table

_OTHER_SEX = "d|x|u|na|divers|diverse|other|unknown|unbekannt"
_TOTAL_ANNOTATION = r"(?i)[(\[] ?(?:(?:in )?total|(?:ins)?gesamt|summe) ?[)\]]"
# Claims per person are rounded, so their totals weigh less than the exposures in the search for subtotals.
_CLAIM_WEIGHT = 0.3


def find_claim_column(roles: Roles, *, default_role: str, trust_default: bool = False) -> tuple[Column, bool]:
    """Return the column of claims, and whether it holds totals ("claims") or amounts per person ("claim").

    An unqualified name of the other role is ambiguous. `trust_default` reads it in `default_role`.
    """
    other_role = "claims" if default_role == "claim" else "claim"
    is_other_explicit = roles.explicit.get(other_role) and default_role not in roles.explicit
    if (roles.has_candidate(default_role) and not is_other_explicit) or not roles.has_candidate(other_role):
        column = roles.require_column(default_role)
        # Names are matched without their brackets, which may say that the column holds totals.
        if (
            default_role == "claim"
            and "claim" not in roles.explicit
            and re.search(_TOTAL_ANNOTATION, column.name)
        ):
            raise _build_ambiguous_claim_error(roles, column)
        return column, default_role == "claims"
    column = roles.require_column(other_role)
    name = compact_name(column.name)
    is_qualified = name != "claim" and (other_role == "claim" or re.search("total|gesamt|summe", name))
    if other_role in roles.explicit or is_qualified:
        return column, other_role == "claims"
    if trust_default:
        return column, default_role == "claims"
    raise _build_ambiguous_claim_error(roles, column)


def _build_ambiguous_claim_error(roles: Roles, column: Column) -> InputError:
    selector = roles.get_selector(column)
    return InputError(
        t"Column {column.title} may hold claims per person or in total. Give "
        t"{column_option('claim', selector)} for the first, or {column_option('claims', selector)} for the "
        t"second."
    )


def parse_products(table: Table, columns: list[Column]) -> pd.Categorical:
    """Return each row's product, with the categories in natural sort order."""
    if not columns:
        return pd.Categorical.from_codes(np.zeros(len(table), dtype=int), [DEFAULT_PRODUCT])
    codes, labels = table.encode_labels(columns, "product")
    names = labels.to_pylist()
    table.check_similar_labels(names, "product")
    return pd.Categorical.from_codes(codes, names).reorder_categories(sorted(names, key=get_natural_sort_key))


def parse_sexes(table: Table, column: Column) -> pd.Categorical:
    """Return female or male for each row, or missing where the cell is blank or names another value."""
    codes, texts = get_distinct_texts(table, column)
    female, male = (PROFILE.vocabulary[sex].primary for sex in SEXES)
    if "m" not in map(str.casefold, texts):  # beside an H, the M is Spanish for a woman
        male += "|h"

    def classify_text(text: str) -> int:
        patterns = (female, male, _OTHER_SEX)
        return next((index for index, pattern in enumerate(patterns) if matches_name(text, pattern)), -1)

    categories = np.array([classify_text(text) for text in texts])
    problem = Message(
        t"is not a sex. Write female or male, or f and m, or leave the column out with "
        t"{column_option('sex', '')}."
    )
    table.reject_cells((categories[codes] < 0) & ~column.blank, column, problem)
    return pd.Categorical.from_codes(np.where(categories < len(SEXES), categories, -1)[codes], SEXES)


def parse_exposures_and_claims(
    table: Table, amounts: Amounts, periods: Ints, exposure_column: Column, claim_column: Column
) -> tuple[Floats, Floats]:
    last_period = periods[~np.isnan(amounts.peek_column(claim_column))].max(initial=periods.min())
    claims = amounts.parse_column(claim_column, due=periods <= last_period)
    exposures = amounts.parse_column(exposure_column)
    has_claim = ~np.isnan(claims)
    if not has_claim.any():
        raise InputError(f"{table.format_column(claim_column)} holds no claim. Give at least one.")
    table.reject_cells(exposures < 0, exposure_column, "is negative. An exposure must be above zero.")
    table.reject_cells(
        np.isnan(exposures) & has_claim, exposure_column, "must hold the exposure of the claim beside it."
    )
    is_latest = (periods == last_period) & has_claim
    if is_latest.sum() > 1 and not claims[is_latest].any() and np.nansum(claims):
        problem = "is zero, like every claim of the last period. Leave them empty if it is planned."
        table.reject_cells(is_latest, claim_column, problem)
    return exposures, claims


def mark_subtotal_rows(
    table: Table, products: pd.Categorical, periods: Ints, exposures: Floats, total_claims: Floats
) -> Bools:
    """Return a mask of the rows of products whose exposures and claims are the sums of other products'."""
    names = list(products.categories)
    if len(names) < 3:
        return np.zeros(len(periods), dtype=bool)
    period_codes, distinct_periods = pd.factorize(periods)
    cells = products.codes.astype(np.int64) * len(distinct_periods) + period_codes
    exposure_sums, claim_sums = (
        np.bincount(cells, np.nan_to_num(values), len(names) * len(distinct_periods)).reshape(len(names), -1)
        for values in (exposures, total_claims)
    )
    scaled_claims = claim_sums * _CLAIM_WEIGHT * exposure_sums.sum() / (np.abs(claim_sums).sum() or 1)
    hint = Message(t"To read it alone, give {Option('where')}.")
    subtotals, findings = find_subtotals(names, np.hstack([exposure_sums, scaled_claims]), "product", hint)
    for finding in findings or check_largest_group(names, exposure_sums.sum(axis=1), "product"):
        table.add_finding(finding)
    return np.asarray(products.isin(subtotals))


def report_missing_claims(table: Table, column: Column, is_missing: Bools) -> None:
    if not is_missing.any():
        return
    if column.locations is None:
        statement = f"There is no claim in row {format_list(table.rows[is_missing], 5)}"
    else:
        statement = f"{format_list(column.locations[is_missing], 3)}: there is no claim"
    location = table.locate(int(is_missing.argmax()), column)
    table.add_finding(
        Finding("claim-missing", f"{statement}, so it counts as not observed.", location=location)
    )

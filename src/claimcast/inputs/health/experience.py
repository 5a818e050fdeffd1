"""The reader of exposure and claims per person, by product and period."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from claimcast.containers.axes import infer_grain
from claimcast.containers.experience import SUBPERIOD_COLUMNS, Experience
from claimcast.containers.periods import MONTHS_BY_FORM, parse_periods
from claimcast.core.arrays import Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding
from claimcast.core.formatting import format_list, format_range, pluralize
from claimcast.core.messages import Option
from claimcast.inputs.health.columns import (
    find_claim_column,
    mark_subtotal_rows,
    parse_exposures_and_claims,
    parse_products,
    report_missing_claims,
)
from claimcast.inputs.health.wide import reshape_wide_table
from claimcast.inputs.options import GRAINS, FileOptions, Source, check_option_choice
from claimcast.inputs.parsing.amounts import reject_mixed_currencies
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.names import matches_name
from claimcast.inputs.parsing.periods import join_period_columns, parse_period_column, parse_year_column
from claimcast.inputs.parsing.roles import Roles, have_same_partition
from claimcast.inputs.parsing.totals import drop_totals, parse_amounts_without_totals
from claimcast.inputs.pipeline import Reader
from claimcast.inputs.schemas import EXPERIENCE, RECORDS
from claimcast.inputs.table import Column, Table, combine_codes

_SUBPERIOD_NAMES = (
    "(?:calendar|cal|service|incurred)?(?:half|halfyear|halbjahr|quarter|qtr|quartal|month|monat|yearmonth)"
)


def read_experience(
    source: Source, *, grain: str | None = None, **options: Unpack[FileOptions]
) -> Experience:
    """Read one row for each product and period, from a text file, a workbook, Parquet or a data frame.

    The roles are `product`, `year` (or a quarter or month), `exposure`, and `claim` (per person) or `claims`
    (in total). A row with an exposure and no claim is planned exposure. Periods may run across the top.

    Args:
        source: The path of a file, or a data frame.
        grain: "year", "half", "quarter" or "month". It says what periods numbered 1, 2, 3 are, which by
            default are years. Dated periods are added up to it.
        columns: The column of each role, as in `{"year": "Jahr"}`. By default, the names decide.
        where: The values of the rows to keep, as in `{"Basis": "Gross"}`. By default, all rows are read.
        sheet, table, range: The table to read, by its sheet, by its title or its name in Excel, or by cells
            such as "B5:L15". By default, the only matching table.
            Several sheets or tables, or "all", are read together, as products, years or measures.
        encoding, separator, decimal: A text file's encoding, its field separator, and "." or ",".
            By default, each is detected. An encoding other than UTF-8, UTF-16 or cp1252 must be given.
        date_order: "dmy", "mdy" or "ymd". It is needed only where no date shows the order.
        placeholder: Whether a dash or "n/a" among the numbers is "zero" or "missing". By default, an error.

    Example:
        >>> import claimcast as cc
        >>> cc.read_experience(cc.example_path("nine_products_simulated")).last_year
        2017
    """
    return ExperienceReader(grain).read(source, options)


def as_experience(data: Any) -> Experience:
    return data if isinstance(data, Experience) else read_experience(data)


class ParsedExperience(NamedTuple):
    frame: pd.DataFrame
    """The columns product, period, exposure and claim. Periods count from the start of year 0."""
    periods_per_year: int


@dataclass(frozen=True)
class ExperienceReader(Reader[ParsedExperience, Experience]):
    schema = EXPERIENCE

    grain: str | None = None

    def assign_roles(self, table: Table) -> Roles:
        reshape_wide_table(table, self.schema)
        roles = Roles(table, self.schema)
        explicit = roles.get_candidates(*roles.explicit)
        age_names = "|".join(RECORDS.vocabulary[role].primary for role in ("age", "birth_year"))
        for column in table.columns:
            if matches_name(column.name, age_names) and column not in explicit:
                raise InputError(
                    f"{table.subject} has column {column.title}, so it holds records by age or by person. "
                    "Read it with read_records, and fit it with Repricing."
                )
        return roles

    def parse(self, roles: Roles) -> ParsedExperience:
        table = roles.table
        check_option_choice("grain", self.grain or "year", tuple(GRAINS))
        _assign_subperiod_column(roles)
        drop_totals(table, roles.get_candidates("year"))
        product_columns = roles.find_label_columns("product")
        period_column = roles.require_column("year", have_same_partition)
        exposure_column = roles.require_column("exposure")
        claim_column, holds_totals = find_claim_column(roles, default_role="claim")
        amounts = parse_amounts_without_totals(
            table, [exposure_column, claim_column], keys=[period_column], labels=product_columns
        )

        products = parse_products(table, product_columns)
        periods, periods_per_year = _parse_period_indexes(table, period_column, self.grain)
        exposures, claims = parse_exposures_and_claims(table, amounts, periods, exposure_column, claim_column)
        table.reject_cells(
            exposures == 0, exposure_column, "is zero, and the models divide by the exposure. Remove the row."
        )
        table.reject_cells(claims < 0, claim_column, "is negative. Give claims of zero or more.")
        reject_mixed_currencies(table)
        key_name = f"product and {SUBPERIOD_COLUMNS.get(periods_per_year, 'year')}"
        reject_duplicates(roles, [products.codes, periods], period_column, key_name, label_role="product")

        total_claims = claims if holds_totals else claims * exposures
        is_subtotal = mark_subtotal_rows(table, products, periods, exposures, total_claims)
        if holds_totals:
            table.add_note(f"Divided the total claims in column {claim_column.title} by the exposure.")
        is_planned = (periods > periods[~np.isnan(claims)].max()) & ~np.isnan(exposures)
        report_missing_claims(table, claim_column, np.isnan(claims) & ~is_planned)
        per_person = claims / exposures if holds_totals else claims
        frame = pd.DataFrame(
            {"product": products, "period": periods, "exposure": exposures, "claim": per_person}
        )
        return ParsedExperience(frame[~is_subtotal].dropna(subset="exposure"), periods_per_year)

    def build(self, roles: Roles, parsed: ParsedExperience) -> Experience:
        frame = parsed.frame.sort_values(["product", "period"], ignore_index=True)
        periods_per_year = 12 // GRAINS[self.grain] if self.grain else parsed.periods_per_year
        if periods_per_year != parsed.periods_per_year:
            frame = _aggregate_periods(roles.table, frame, parsed.periods_per_year, periods_per_year)
        findings = roles.build_findings(_summarize_experience(frame, periods_per_year))
        frame = frame.rename(columns={"period": "year"})
        if periods_per_year > 1:
            frame.insert(2, SUBPERIOD_COLUMNS[periods_per_year], frame["year"] % periods_per_year + 1)
            frame["year"] //= periods_per_year
        return Experience(frame.astype({"product": str}), findings)


def _assign_subperiod_column(roles: Roles) -> None:
    """Let a column of quarters or months fill the role `year`, alone or joined with the column of years."""
    candidates, year_columns = roles.get_candidates(*roles.candidates), roles.get_candidates("year")
    subperiod_columns = [
        column
        for column in roles.get_unassigned_columns()
        if matches_name(column.name, _SUBPERIOD_NAMES)
        and column not in candidates
        and (len(column.distinct[1]) > 1 or not year_columns)
    ]
    if not subperiod_columns:
        return
    keys = [column.distinct[0] for column in roles.get_candidates("product", "year")]
    if year_columns and combine_codes(keys).max() + 1 == len(roles.table):  # product and year are unique
        return
    finest = max(subperiod_columns, key=lambda column: len(column.distinct[1]))
    codes, texts = finest.distinct
    named_months = parse_periods([f"{text} 2000" if text.isalpha() else "" for text in texts.to_pylist()])
    if all(named_months):
        finest.relabel(codes, [str(period.month % 12 + 1) for period in named_months if period])
    roles.candidates["year"] = [*year_columns, finest]
    join_period_columns(roles, "year")
    if len(roles.get_candidates("year")) > 1:
        includes_year = re.search(r"\d\d\D*\d", finest.get_text(0))
        roles.candidates["year"] = [finest] if includes_year else year_columns


def _parse_period_indexes(table: Table, column: Column, grain: str | None) -> tuple[Ints, int]:
    """Return each row's period, counted from the start of year 0, and the number of periods in a year."""
    periods = parse_period_column(table, column)
    if periods.form == "number" and grain:
        periods_per_year = 12 // GRAINS[grain]
        return periods.month // 12 + periods_per_year - 1, periods_per_year
    period_months = infer_grain(periods.month, 12)
    if period_months == 12:
        return parse_year_column(table, column), 1
    if periods.form in ("half", "quarter"):
        period_months = MONTHS_BY_FORM[periods.form]
    return periods.month // period_months, 12 // period_months


def _aggregate_periods(
    table: Table, frame: pd.DataFrame, source_per_year: int, target_per_year: int
) -> pd.DataFrame:
    """Return `frame` in longer periods, with the mean of the exposures and the sum of the claims."""
    if source_per_year % target_per_year:
        raise InputError(
            t"{Option('grain')} asks for shorter periods than {table.source or 'the table'} has. "
            t"Leave it out."
        )
    ratio, period_name = source_per_year // target_per_year, SUBPERIOD_COLUMNS.get(target_per_year, "year")
    totals = frame.assign(period=frame["period"] // ratio, claim=frame["claim"] * frame["exposure"])
    result = totals.groupby(["product", "period"], observed=True).agg(
        exposure=("exposure", "mean"),
        claim=("claim", "sum"),
        row_count=("exposure", "size"),
        claim_count=("claim", "count"),
    )
    is_complete = result["claim_count"] == ratio
    is_planned = (result["row_count"] == ratio) & ~is_complete
    if not is_complete.any():
        raise InputError(t"No {period_name} has all its claims. Leave out {Option('grain')}.")
    is_partial = ~is_complete & ((result["claim_count"] > 0) | ~is_planned)
    if is_partial.any():
        labels = [f"{product} in {period // target_per_year}" for product, period in result.index[is_partial]]
        message = f"Left out the claims of each {period_name} that is not complete: {format_list(labels, 5)}."
        table.add_finding(Finding("incomplete-period-omitted", message, parameter="grain"))
    result["claim"] = (result["claim"] / result["exposure"]).where(is_complete)
    return result.loc[is_complete | is_planned, ["exposure", "claim"]].reset_index()


def _summarize_experience(frame: pd.DataFrame, periods_per_year: int) -> str:
    observed = frame["period"][frame["claim"].notna()]
    year_range = format_range(observed.min() // periods_per_year, observed.max() // periods_per_year)
    summary = f"{pluralize(frame['product'].nunique(), 'product')}, {year_range}"
    if periods_per_year > 1:
        summary += f" by {SUBPERIOD_COLUMNS[periods_per_year]}"
    summary += f", {pluralize(len(observed), 'observation')}"
    if planned_count := int((frame["period"] > observed.max()).sum()):
        summary += f" and {pluralize(planned_count, 'planned exposure')}"
    return summary

"""The reader of health claims by person or by age."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.containers.records import Records
from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_range, pluralize
from claimcast.core.messages import Message, Option, column_option
from claimcast.inputs import limits
from claimcast.inputs.health.columns import (
    find_claim_column,
    mark_subtotal_rows,
    parse_exposures_and_claims,
    parse_products,
    parse_sexes,
    report_missing_claims,
)
from claimcast.inputs.health.experience import ExperienceReader
from claimcast.inputs.health.wide import reshape_wide_table
from claimcast.inputs.options import FileOptions, Source
from claimcast.inputs.parsing.ages import parse_age_column
from claimcast.inputs.parsing.amounts import PLACEHOLDER_CHOICES, reject_mixed_currencies
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.periods import parse_period_column, parse_year_column
from claimcast.inputs.parsing.roles import Roles, have_same_partition
from claimcast.inputs.parsing.totals import drop_totals, parse_amounts_without_totals
from claimcast.inputs.pipeline import Reader
from claimcast.inputs.schemas import ADJUSTMENT_ROLES, HEALTH, RECORDS
from claimcast.inputs.table import Column, Table, combine_codes, find_first_rows

_MAX_PERSON_EXPOSURE = 1.003  # 366 / 365


def read_records(source: Source, **options: Unpack[FileOptions]) -> Records:
    """Read health claims by person or by age.

    The roles are `product`, `year`, `age` or `birth_year`, `exposure` (in years), and `claims` (in total) or
    `claim` (per person). `person`, `sex`, `entry_year`, `risk_loading`, `one_off` and `selection_loading` are
    optional.

    Args:
        source: The path of a text file, a workbook or a Parquet file, or a data frame.
        columns: The column of each role, as in `{"age": "Alter"}`. By default, the names decide.
        where: The values of the rows to keep, as in `{"Basis": "Gross"}`. By default, all rows are read.
        sheet, table, range: The table to read, by its sheet, by its title or its name in Excel, or by cells
            such as "B5:L15". By default, the only matching table.
            Several sheets or tables, or "all", are read together, as products, years or measures.
        encoding, separator, decimal: A text file's encoding, its field separator, and "." or ",".
            By default, each is detected. An encoding other than UTF-8, UTF-16 or cp1252 must be given.
        date_order: "dmy", "mdy" or "ymd". It is needed only where no date shows the order.
        placeholder: Whether a dash or "n/a" among the numbers is "zero" or "missing". By default, an error.

    Example:
        >>> records = cc.read_records(cc.example_path("health_records_simulated"))
        >>> records.to_frame().head()
    """
    return RecordsReader().read(source, options)


def read_health(
    source: Source, *, grain: str | None = None, **options: Unpack[FileOptions]
) -> Experience | Records:
    """Read records if the table has ages, and otherwise experience by product and period."""
    return HealthReader(grain).read(source, options)


def as_records(data: Any) -> Records:
    return data if isinstance(data, Records) else read_records(data)


class ParsedRecords(NamedTuple):
    values: dict[str, Any]
    """The array of each role."""
    is_subtotal: Bools


class RecordsReader(Reader[ParsedRecords, Records]):
    schema = RECORDS

    def parse(self, roles: Roles) -> ParsedRecords:
        table = roles.table
        drop_totals(table, roles.get_candidates("year", "age", "birth_year"))
        person_columns = roles.find_label_columns("person")
        product_columns = roles.find_label_columns("product")
        year_column = roles.require_column("year", have_same_partition)
        birth_column = None if roles.has_candidate("age") else roles.find_column("birth_year")
        age_column = birth_column or roles.require_column("age")
        sex_column = roles.find_optional_column("sex")
        entry_column = roles.find_optional_column("entry_year")
        exposure_column = roles.require_column("exposure")
        claim_column, holds_totals = find_claim_column(
            roles, default_role="claims", trust_default=bool(person_columns)
        )
        adjustments = {
            role: column for role in ADJUSTMENT_ROLES if (column := roles.find_optional_column(role))
        }
        amounts = parse_amounts_without_totals(
            table,
            [exposure_column, claim_column, *adjustments.values()],
            keys=[year_column],
            labels=[*product_columns, sex_column] if sex_column else product_columns,
        )

        products, years = parse_products(table, product_columns), parse_year_column(table, year_column)
        ages = (
            _derive_ages(table, birth_column, years)
            if birth_column
            else parse_age_column(table, age_column).first
        )
        exposures, claims = parse_exposures_and_claims(table, amounts, years, exposure_column, claim_column)
        table.reject_cells(np.isnan(exposures), exposure_column, "must hold a number.")
        table.reject_cells(
            (exposures == 0) & (np.abs(claims) > 0),
            exposure_column,
            "is zero, but the row has claims. Correct one.",
        )
        _resolve_blank_claims(table, claim_column, claims, exposures, products, years)
        reject_mixed_currencies(table)
        if not holds_totals:
            claims *= exposures
            table.add_note(
                f"Multiplied the claims per person in column {claim_column.title} by the exposure."
            )
        is_subtotal = mark_subtotal_rows(table, products, years, exposures, claims)

        values: dict[str, Any] = {
            "product": products,
            "year": years,
            "age": ages,
            "exposure": exposures,
            "claims": claims,
        }
        if person_columns:
            values["person"] = _parse_persons(roles, years, exposures)
        if sex_column:
            values["sex"] = parse_sexes(table, sex_column)
        if entry_column:
            values["entry_year"] = _parse_entry_years(table, entry_column, years)
        if not person_columns:
            keys = [
                values[role] for role in ("product", "year", "age", "sex", "entry_year") if role in values
            ]
            hint = Message(t"name the column of persons with {column_option('person')}")
            reject_duplicates(
                roles, keys, age_column, "product, year and age", label_role="product", hint=hint
            )
        values |= {role: amounts.parse_column(column) for role, column in adjustments.items()}
        return ParsedRecords(values, is_subtotal)

    def build(self, roles: Roles, parsed: ParsedRecords) -> Records:
        table, (values, is_subtotal) = roles.table, parsed
        titles = {role: columns[0].title for role, columns in roles.assigned.items()}
        if "birth_year" in titles:
            titles["age"] = titles["birth_year"]
        frame = pd.DataFrame(values, copy=False)
        if is_subtotal.any():
            frame = frame[~is_subtotal].reset_index(drop=True)
            frame["product"] = frame["product"].cat.remove_unused_categories()
        findings = roles.build_findings(_summarize_records(values))
        return Records(frame, findings, table.rows[~is_subtotal], titles, table.source)


@dataclass(frozen=True)
class HealthReader(Reader[Any, Experience | Records]):
    """Delegates to the reader of records or of experience, once the roles show whether the table has ages."""

    schema = HEALTH

    grain: str | None = None

    def assign_roles(self, table: Table) -> Roles:
        reshape_wide_table(table, self.schema)
        return Roles(table, self.schema)

    def parse(self, roles: Roles) -> Any:
        return self._select_reader(roles).parse(roles)

    def build(self, roles: Roles, parsed: Any) -> Experience | Records:
        return self._select_reader(roles).build(roles, parsed)

    def _select_reader(self, roles: Roles) -> ExperienceReader | RecordsReader:
        if not roles.get_candidates("age", "birth_year"):
            return ExperienceReader(self.grain)
        if self.grain not in (None, "year"):
            raise InputError(t"Records by person or by age are yearly. Leave out {Option('grain')}.")
        return RecordsReader()


def _derive_ages(table: Table, birth_column: Column, years: Ints) -> Ints:
    ages = years - parse_period_column(table, birth_column, allow_gaps=True).month // 12
    problem = f"gives an age outside 0 to {limits.MAX_AGE}. Correct it."
    table.reject_cells((ages < 0) | (ages > limits.MAX_AGE), birth_column, problem)
    table.add_note("The age is the year less the year of birth.")
    return ages


def _parse_entry_years(table: Table, column: Column, years: Ints) -> Ints | Floats:
    entry_years = parse_period_column(table, column, optional=True, allow_gaps=True).month // 12
    table.reject_cells(entry_years > years, column, "is later than the year of its row. Correct it.")
    return np.where(column.blank, np.nan, entry_years) if column.blank.any() else entry_years


def _parse_persons(roles: Roles, years: Ints, exposures: Floats) -> pd.Categorical:
    table, columns = roles.table, roles.assigned["person"]
    codes, labels = table.encode_labels(columns, "person")
    problem = Message(
        t"is above one year. Give a person's exposure as a fraction of a year. If the rows are not "
        t"persons, give {column_option('person', '')}."
    )
    table.reject_cells(exposures > _MAX_PERSON_EXPOSURE, roles.assigned["exposure"][0], problem)
    reject_duplicates(
        roles, [codes, years], columns[0], "person and year", label_role="person", hint="add them up"
    )
    return pd.Categorical.from_codes(codes, pd.Index(labels.to_pandas()), validate=False)


def _resolve_blank_claims(
    table: Table, column: Column, claims: Floats, exposures: Floats, products: pd.Categorical, years: Ints
) -> None:
    """Set the blank `claims` of partly observed product-years as the `placeholder` option says.

    A database query leaves persons without claims blank. Treating them as unknown would raise the price.
    """
    is_observed = ~np.isnan(claims)
    is_blank = ~is_observed & (exposures > 0) & (years <= years[is_observed].max())
    is_ambiguous = is_blank & (find_first_rows(combine_codes([products.codes, years]), is_observed) >= 0)
    meaning = table.options.get("placeholder")
    if meaning is None:
        problem = Message(
            t"may mean no claims or unknown ones, as others of its product and year are given. "
            t"Give {PLACEHOLDER_CHOICES}."
        )
        table.reject_cells(is_ambiguous, column, problem)
    elif is_ambiguous.any():
        claims[is_ambiguous] = 0.0 if meaning == "zero" else np.nan
        table.add_note(f"Read {pluralize(int(is_ambiguous.sum()), 'blank claim')} as {meaning}.")
    report_missing_claims(table, column, is_blank & ~is_ambiguous)


def _summarize_records(values: dict[str, Any]) -> str:
    years, ages = values["year"], values["age"]
    if "person" in values:
        population = pluralize(len(values["person"].categories), "person")
    else:
        population = f"ages {format_range(ages.min(), ages.max())}"
    products = pluralize(len(values["product"].categories), "product")
    year_range = format_range(years.min(), years.max())
    return f"{pluralize(len(years), 'record')} of {population} in {products}, {year_range}"

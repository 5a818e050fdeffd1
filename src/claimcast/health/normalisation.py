"""From records by person or by age to one age-normalised claim for each product and year."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from claimcast.containers.experience import Experience
from claimcast.containers.records import SEXES, Records, format_record_location
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Severity
from claimcast.core.formatting import format_list, pluralize
from claimcast.core.messages import Option
from claimcast.core.validation import check_integer
from claimcast.health.checks import check_claim_free_records
from claimcast.health.profiles import UNISEX_COLUMN, ProfileEstimator, scale_profile
from claimcast.report.table_format import format_amount

ADJUSTMENT_SIGNS = {"risk_loading": -1, "one_off": 1, "selection_loading": 1}
MAX_CAP_LOADING = 0.1


@dataclass(frozen=True, eq=False)
class AdjustedRecords:
    """Records during their preparation for a model. Each step returns a copy with a note of what it did."""

    records: Records
    rows: pd.DataFrame
    """Indexed by position in `records`, so that a message can name the user's row."""
    last_year: int
    """Later claims are held out: nothing is estimated from them."""
    notes: tuple[Finding, ...] = ()
    warnings: tuple[Finding, ...] = ()

    @classmethod
    def from_records(cls, records: Records, *, skip_years: int = 0, as_of: int | None = None) -> Self:
        """Apply Rusam's adjustments. Excluding the first years of cover replaces the selection loading."""
        rows = records.to_frame()
        years = rows["year"][rows["claims"].notna()]
        if as_of is not None:
            check_integer("as_of", as_of, at_least=int(years.min()), at_most=int(years.max()))
            years = years[years <= as_of]
        warnings = tuple(check_claim_free_records(rows["claims"])) if records.by_person else ()
        notes = []
        for name, sign in ADJUSTMENT_SIGNS.items():
            if name not in rows:
                continue
            if name == "selection_loading" and skip_years:
                notes.append(
                    "Did not add selection_loading, as the first years of cover are excluded instead."
                )
            else:
                rows["claims"] += sign * rows[name].fillna(0.0)
                action = "Added" if sign > 0 else "Subtracted"
                notes.append(f"{action} {name}, {format_amount(rows[name].sum())} in total.")
        adjusted = cls(records, rows, int(years.max()), warnings=warnings)._with_rows(rows, *notes)
        return adjusted._drop_new_cover(skip_years) if skip_years else adjusted

    @property
    def is_observed(self) -> pd.Series:
        """By row, whether it has claims that are not held out."""
        return self.rows["claims"].notna() & (self.rows["year"] <= self.last_year)

    def mask_held_out_claims(self) -> pd.DataFrame:
        """Return the rows, with blank claims after `last_year`."""
        return self.rows.assign(claims=self.rows["claims"].where(self.is_observed))

    def require_persons(self, subject: str | Option) -> None:
        if not self.records.by_person:
            raise InputError(t"{subject} needs records by person, and these have no column person.")

    def require_sex(self, subject: str | Option) -> None:
        if "sex" not in self.rows:
            raise InputError(t"{subject} needs the column sex, and the records have none.")
        is_blank = ~self.rows["sex"].isin(SEXES)
        if is_blank.any():
            cell = format_record_location(self.records, int(is_blank.idxmax()), "sex")
            raise InputError(t"{cell}: the sex is blank. {subject} needs female or male in every row.")

    def select_rows(self, mask: pd.Series, description: str, *notes: str) -> Self:
        """Return the rows of `mask`. `description` completes the error "The records have no claims ..."."""
        if not (mask & self.is_observed).any():
            raise InputError(f"The records have no claims {description}.")
        return self._with_rows(self.rows[mask], *notes)

    def select_sex(self, sex: str) -> Self:
        mask = self.rows["sex"] == sex
        if not (mask & self.is_observed & (self.rows["year"] == self.last_year)).any():
            raise InputError(
                t"The records have no {sex} claims in {self.last_year}, the last year. "
                t"Omit {Option('by_sex')}."
            )
        return self._with_rows(self.rows[mask])

    def drop_persons(self, persons: Iterable[object]) -> Self:
        labels = [str(person) for person in persons]
        is_dropped = self.rows["person"].isin(labels)
        if missing := sorted(set(labels) - set(self.rows["person"][is_dropped])):
            raise InputError(t"The records have no person {format_list(missing)}. Check {Option('drop')}.")
        count = pluralize(len(set(labels)), "person")
        note = f"Dropped {count} from the error structure: {format_list(labels)}."
        return self.select_rows(~is_dropped, "except those of the dropped persons", note)

    def apply_cap(self, cap: float | None) -> Self:
        """Limit each person's yearly claims, and spread the excess as a loading that preserves the total."""
        if cap is None:
            return self
        self.require_persons(Option("cap"))
        claims, is_observed = self.rows["claims"], self.is_observed
        capped_claims = claims.clip(upper=cap)
        if not capped_claims[is_observed].sum() > 0:
            raise InputError(
                t"With {Option('cap', cap)} the sum of the claims is not above 0. Raise the cap."
            )
        factor = claims[is_observed].sum() / capped_claims[is_observed].sum()
        loading = factor - 1
        note = (
            f"Capped {pluralize((claims[is_observed] > cap).sum(), 'yearly claim')} at {format_amount(cap)}, "
            f"and spread the excess over all products and years as a loading of {loading:.2%}."
        )
        capped = self._with_rows(self.rows.assign(claims=capped_claims * factor), note)
        if loading <= MAX_CAP_LOADING:
            return capped
        finding = Finding(
            "cap-loading-high",
            t"The cap of {format_amount(cap)} needs a loading of {loading:.0%}, above the limit of "
            t"{MAX_CAP_LOADING:.0%}. It hides part of the inflation, and moves claims from expensive "
            t"products to cheap ones. Raise {Option('cap')}.",
        )
        return replace(capped, warnings=(*self.warnings, finding))

    def normalise_ages(
        self, profile: pd.DataFrame | None, *, reference_age: int, estimator: ProfileEstimator
    ) -> NormalisedRecords:
        """Weight each row by `profile`, or by one that `estimator` derives from the observed claims."""
        notes, warnings = [*self.records.findings, *self.notes], list(self.warnings)
        is_estimated = profile is None
        if profile is None:
            observed_rows = self.mask_held_out_claims()
            profile = estimator.estimate_profile(observed_rows)
            warnings.extend(estimator.check_exposure(observed_rows))
            text = f"Estimated the age profile from the records: {estimator.describe()}."
            notes.append(Finding("profile-estimated", text, severity=Severity.NOTE))
        profile = scale_profile(profile, reference_age)
        zero_ages = profile.index[(profile == 0).any(axis=1)]
        if len(zero_ages):
            text = f"The age profile is zero at age {format_list(zero_ages)}, and so is the price basis."
            warnings.append(Finding("profile-zero", text, parameter="profile"))
        weight = self.rows["exposure"] * self._map_profile(profile, is_estimated=is_estimated)
        return NormalisedRecords(
            self.rows.assign(weight=weight), profile, self.last_year, tuple(notes), tuple(warnings)
        )

    def _with_rows(self, rows: pd.DataFrame, *notes: str) -> Self:
        findings = [Finding("records-adjusted", note, severity=Severity.NOTE) for note in notes]
        return replace(self, rows=rows, notes=(*self.notes, *findings))

    def _drop_new_cover(self, year_count: int) -> Self:
        if "entry_year" not in self.rows:
            raise InputError(
                t"{Option('skip_years')} needs the column entry_year, and the records have none."
            )
        entry_year = self.rows["entry_year"].astype(float)
        is_new = self.rows["year"] - entry_year < year_count
        period = f"the first {pluralize(year_count, 'year')} of cover"
        notes = [f"Excluded {pluralize(is_new.sum(), 'row')} in {period}."]
        if entry_year.isna().any():
            notes.append(f"Retained {pluralize(entry_year.isna().sum(), 'row')} with no entry year.")
        return self.select_rows(~is_new, f"after {period}", *notes)

    def _map_profile(self, profile: pd.DataFrame, *, is_estimated: bool) -> pd.Series:
        """Return the profile's value for each row."""
        rows = self.rows
        if UNISEX_COLUMN in profile:
            values = rows["age"].map(profile[UNISEX_COLUMN])
        else:
            self.require_sex("A profile with a column for each sex")
            values = rows["age"].map(profile["female"]).where(rows["sex"] == "female")
            values = values.mask(rows["sex"] == "male", rows["age"].map(profile["male"]))
        is_missing = values.isna() & rows["claims"].notna() & ((rows["exposure"] > 0) | (rows["claims"] != 0))
        if is_missing.any():
            position, ages = int(is_missing.idxmax()), np.unique(rows["age"][is_missing])
            hint = "Smooth the estimated profile, or give one" if is_estimated else "Extend the profile"
            raise InputError(
                f"{format_record_location(self.records, position, 'age')}: age {rows['age'][position]} "
                f"has no profile value. {hint} to cover age {format_list(ages)} "
                f"({pluralize(is_missing.sum(), 'row')})."
            )
        return values


@dataclass(frozen=True, eq=False)
class NormalisedRecords:
    rows: pd.DataFrame
    """The records with the column `weight`: exposure times the profile."""
    profile: pd.DataFrame
    last_year: int
    reading: tuple[Finding, ...]
    """The reader's findings, and the notes of the adjustments."""
    warnings: tuple[Finding, ...]

    def to_experience(self) -> Experience:
        """Return G = total claims / sum of weights, for every year including the held-out ones."""
        rows = self.rows[["product", "year", "exposure", "weight", "claims"]]
        rows = rows[(rows["exposure"] > 0) | (rows["claims"].abs() > 0)]  # a grid of ages has empty cells
        cells = rows.groupby(["product", "year"], observed=True)
        sums = cells[["exposure", "weight", "claims"]].sum(min_count=1)
        counts = cells["claims"].count()
        is_partly_blank = counts.between(1, cells.size() - 1)
        invalid_cells = {
            "has claims in some rows and blanks in others. Write 0 for no claims": is_partly_blank,
            "has no insured at an age whose profile is above zero": (counts > 0) & ~(sums["weight"] > 0),
            "has claims that add up to less than zero. Check them and their adjustments": sums["claims"] < 0,
        }
        for description, mask in invalid_cells.items():
            if mask.any():
                product, year = mask.idxmax()
                raise InputError(f"Product {product} in {year} {description}.")
        frame = sums.assign(claim=sums["claims"] / sums["weight"])[["exposure", "claim"]].reset_index()
        return Experience.from_frame(frame, self.reading)

    def sum_exposure_by_age(self) -> pd.DataFrame:
        """Return the exposure by product, year, age and `profile_column`, the column that applies to it."""
        rows = self.rows.assign(
            profile_column=UNISEX_COLUMN if UNISEX_COLUMN in self.profile else self.rows["sex"]
        )
        sums = rows.groupby(["product", "year", "age", "profile_column"], observed=True)["exposure"].sum()
        return sums.reset_index().astype({"product": str})


def compute_female_shares(rows: pd.DataFrame, last_year: int) -> pd.Series:
    """Return the women's share of each product's exposure in its last observed year, or last planned one."""
    is_observed = rows["claims"].notna() & (rows["year"] <= last_year)
    is_new_product = ~is_observed.groupby(rows["product"], observed=True).transform("any")
    mask = (is_observed | is_new_product) & (rows["exposure"] > 0)
    selected = rows[["product", "year", "sex", "exposure"]][mask]
    latest = selected[selected["year"] == selected.groupby("product", observed=True)["year"].transform("max")]
    exposure = latest[["exposure"]].assign(female=latest["exposure"].where(latest["sex"] == "female", 0.0))
    sums = exposure.groupby(latest["product"].astype(str)).sum()
    return sums["female"] / sums["exposure"]

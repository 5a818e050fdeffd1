"""The counts and the statistics of one layer, checked against each other."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.arrays import Floats, Ints
from claimcast.core.errors import InputError
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list
from claimcast.inputs.excess_statistics import as_excess_statistics
from claimcast.inputs.triangles.reader import as_triangles, read_triangles

_VOLUME_TOLERANCE = 0.05  # a published frequency may have only two digits


@dataclass(frozen=True, eq=False)
class LayerData:
    """The inputs of one layer, aligned by year."""

    years: Ints
    ages: tuple[int | float, ...]
    counts: Floats
    """Cumulative counts by year and age, with NaN where a count is unobserved."""
    statistics: pd.DataFrame
    reader_findings: tuple[Finding, ...] = ()
    findings: tuple[Finding, ...] = ()

    @property
    def time(self) -> Floats:
        """The number of years since the first year."""
        return (self.years - self.years[0]).astype(float)

    def get_column(self, name: str) -> Floats:
        return self.statistics[name].to_numpy(dtype=float, na_value=np.nan)

    def format_cell(self, row: int, age: int) -> str:
        return f"year {self.years[row]} at development {self.ages[age]}"


def build_layer_data(counts: object, statistics: object) -> LayerData:
    """Read `counts` and `statistics`, and check that they describe the same years and claims."""
    is_parsed = isinstance(counts, Triangle | Triangles)
    triangles = as_triangles(counts) if is_parsed else read_triangles(counts, cumulative=True)
    triangle = _select_yearly_triangle(triangles)
    table = as_excess_statistics(statistics)
    frame = table.to_frame()

    has_counts = triangle.latest_index >= 0
    labels = zip(triangle.origins, triangle.origin_years, strict=True)
    years = np.array([label if isinstance(label, int) else int(start) for label, start in labels])[has_counts]
    _check_same_years(set(years.tolist()), set(frame["year"].tolist()))

    values = triangle.cumulative[has_counts]
    for row, age in np.argwhere(values < 0):
        raise InputError(
            f"The count of year {years[row]} at development {triangle.ages[age]} is {values[row, age]:g}. "
            "Give cumulative counts: they may fall, but not below zero."
        )
    findings = (*_check_counts(triangle, years, frame), *_check_volumes(frame))
    return LayerData(years, triangle.ages, values, frame, (*triangles.findings, *table.findings), findings)


def _select_yearly_triangle(triangles: Triangles) -> Triangle:
    groups = [*triangles, *triangles.failures]
    if len(groups) > 1:
        raise InputError(
            f"The counts hold {len(groups)} groups ({format_list(groups)}), and the statistics only one. "
            "Give the counts of that layer alone."
        )
    (triangle,) = triangles.values()
    if not np.allclose(np.r_[np.diff(triangle.origin_years), np.diff(triangle.age_years)], 1):
        raise InputError(
            "The counts must be by year of origin and year of development, as the statistics are by year. "
            "Sum them to years first."
        )
    return triangle


def _check_same_years(count_years: set[int], statistics_years: set[int]) -> None:
    unmatched_years = {"counts": count_years - statistics_years, "statistics": statistics_years - count_years}
    differences = [
        f"only the {name} have {format_list(map(str, sorted(years)))}"
        for name, years in unmatched_years.items()
        if years
    ]
    if differences:
        raise InputError(
            f"The years of the two inputs differ: {'; '.join(differences)}. Give both the same year labels."
        )


def _check_counts(triangle: Triangle, years: Ints, frame: pd.DataFrame) -> list[Finding]:
    has_counts = triangle.latest_index >= 0
    values, last = triangle.cumulative[has_counts], triangle.latest_index[has_counts]
    findings = []
    if (np.nan_to_num(values) % 1 != 0).any():
        findings.append(
            Finding(
                "excess-fractional-counts",
                "Some counts are not integers. Check that the triangle holds counts, not amounts.",
            )
        )
    is_missing = np.isnan(values) & (triangle.valuation[has_counts] <= triangle.latest_valuation)
    missing_cells = [(int(years[row]), triangle.ages[age]) for row, age in np.argwhere(is_missing)]
    if missing_cells:
        cells = format_list(f"year {year} at development {age}" for year, age in missing_cells)
        first_year, first_age = missing_cells[0]
        findings.append(
            Finding(
                "excess-missing-counts",
                f"Counts are missing for {cells}. The adjacent increments are excluded.",
                location=Location(origin=first_year, age=first_age),
            )
        )
    # An older year may have developed beyond the triangle's last age, so only the last diagonal must agree.
    is_current = triangle.valuation[has_counts][np.arange(len(last)), last] == triangle.latest_valuation
    is_mismatched = is_current & ~np.isclose(
        triangle.latest[has_counts], frame["excess_count"].to_numpy(dtype=float)
    )
    if is_mismatched.any():
        findings.append(
            Finding(
                "excess-count-mismatch",
                f"The latest count differs from excess_count in year {format_list(years[is_mismatched])}. "
                "Check that the counts are cumulative, and that both inputs have the same date.",
            )
        )
    return findings


def _check_volumes(frame: pd.DataFrame) -> list[Finding]:
    for row in frame[frame["excess_count"] > frame["volume"]].itertuples():
        raise InputError(
            f"Year {row.year} has {row.excess_count:g} excess claims and a volume of {row.volume:g}. "
            "The volume is the number of all claims on policies with excess cover. Give it in units."
        )
    if not {"frequency", "excess_exposure"} <= set(frame):
        return []
    relative_error = (frame["frequency"] * frame["excess_exposure"] / frame["volume"] - 1).abs()
    years = frame["year"][relative_error > _VOLUME_TOLERANCE]
    if years.empty:
        return []
    return [
        Finding(
            "excess-volume-mismatch",
            f"volume is not frequency x excess_exposure in year {format_list(years)}. The volume was used, "
            "and the surcharge is right only if it counts claims in units, not in thousands.",
        )
    ]

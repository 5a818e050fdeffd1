"""One count model and the severity, fitted to the data of a layer."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from claimcast.excess.counts import CountFit
from claimcast.excess.design import LayerData
from claimcast.excess.estimate import estimate_surcharge
from claimcast.excess.severity import Severity


@dataclass(frozen=True, eq=False)
class FittedLayer:
    """The estimates and tables that the result, its findings, its plots and its report share."""

    name: str
    settled_after: int
    data: LayerData
    severity: Severity
    counts: CountFit
    tariff_year: int

    def estimate_surcharge(self, years: list[int], interval: float = 0.8) -> pd.DataFrame:
        time = np.array(years, dtype=float) - self.data.years[0]
        estimate = estimate_surcharge(self.severity, self.counts, time, interval)
        table = pd.DataFrame({"model": self.name, "year": years, **estimate})
        return table.rename(columns={"value": "surcharge"})

    def build_history_table(self) -> pd.DataFrame:
        data = self.data
        basic_claims = data.get_column("volume") * data.get_column("average_claim")
        amounts = np.where(data.get_column("excess_count") > 0, data.get_column("excess_amount"), 0)
        table = self.estimate_surcharge(data.years.tolist())[["model", "year", "surcharge", "rmse"]]
        table.insert(2, "excess_count", data.get_column("excess_count"))
        table.insert(3, "severity_ratio", self.severity.by_year)
        table.insert(4, "raw_ratio", amounts / basic_claims)
        return table

    def build_development_table(self) -> pd.DataFrame:
        counts = self.data.counts
        changes = np.diff(counts, axis=1)
        is_observed = ~np.isnan(changes)
        count_before, change = (
            np.where(is_observed, counts[:, :-1], 0).sum(axis=0),
            np.nansum(changes, axis=0),
        )
        return pd.DataFrame(
            {
                "development": self.data.ages[1:],
                "years": is_observed.sum(axis=0),
                "count_before": count_before,
                "count_after": count_before + change,
                "change": change / np.where(count_before > 0, count_before, np.nan),
                "modelled": np.arange(1, counts.shape[1]) <= self.settled_after,
            }
        )

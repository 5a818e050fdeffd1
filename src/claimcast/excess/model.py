"""The surcharge for cover above a fixed limit."""

from dataclasses import dataclass

from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameterized, parameter
from claimcast.core.value_types import Choice, Integer
from claimcast.excess.counts import COUNT_MODELS
from claimcast.excess.design import build_layer_data
from claimcast.excess.fit import ExcessFit
from claimcast.excess.severity import fit_severity


@dataclass(frozen=True)
class ExcessLayer(Parameterized):
    """The surcharge on the basic premium, from excess claim counts that develop late and grow each year.

    Example:
        >>> counts = cc.read_triangles(cc.example_path("swiss_motor_excess_counts"), cumulative=True)
        >>> fit = cc.ExcessLayer().fit(counts, cc.example_path("swiss_motor_excess_statistics"))
        >>> fit.surcharge(11)
    """

    model: str = parameter(
        Choice(*COUNT_MODELS),
        "The model of the counts: Poisson increments (additive) or lognormal factors (multiplicative).",
        default="additive",
        flag=False,
    )
    settled_after: int = parameter(
        Integer(at_least=0),
        "The last development year in which counts change. The triangle's first column is development year "
        "0, whatever its label.",
        default=3,
        kw_only=True,
    )

    def fit(self, counts: object, statistics: object, *, year: int | None = None) -> ExcessFit:
        """Fit to a cumulative triangle of excess claim counts and the statistics of the same years.

        Args:
            counts: The numbers of claims above the limit, as triangles, a DataFrame or a path.
            statistics: Each year's volume and amounts, as `ExcessStatistics`, a DataFrame or a path.
            year: The tariff year of the report and the plots. By default it is the second year
                after the data.
        """
        data = build_layer_data(counts, statistics)
        last_age_index = len(data.ages) - 1
        if self.settled_after > last_age_index:
            raise InputError(
                t"The counts end at development year {last_age_index}, counting the first column as 0, "
                t"and cannot show settlement after {self.settled_after}. "
                t"Set {Option('settled_after', last_age_index)} or less."
            )
        severity = fit_severity(data)
        return ExcessFit(self, data, severity, COUNT_MODELS[self.model](data, self.settled_after), year)

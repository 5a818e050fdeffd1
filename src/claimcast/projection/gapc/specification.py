"""The parameters of `GAPC`, apart from its presets so that the fitting code can import them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from claimcast.core.arrays import Floats
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.core.parameters import parameter
from claimcast.core.value_types import Boolean, Choice, Integer, ListOf
from claimcast.projection.contract import Abilities
from claimcast.projection.families import FAMILIES
from claimcast.projection.gapc.age_functions import AgeFunction, AgeFunctionType
from claimcast.projection.gapc.value_types import ArimaOrder, Function
from claimcast.projection.model import FrequentistModel
from claimcast.projection.parameters import declare_name

type CustomConstraint = Callable[[dict[str, Floats]], dict[str, Floats]]


@dataclass(frozen=True, kw_only=True)
class Specification(FrequentistModel):
    name: str = declare_name("gapc")
    period: Sequence[AgeFunction] = parameter(
        ListOf(AgeFunctionType()), "The age function of each period index.", flag=False, label="Model"
    )
    cohort: AgeFunction | None = parameter(
        AgeFunctionType(), "The age function of the cohort index.", default=None, flag=False, label="Model"
    )
    static: bool = parameter(
        Boolean(), "Whether the model has the term alpha.", default=True, flag=False, label="Model"
    )
    family: str = parameter(Choice(*FAMILIES), "The error distribution.", default="poisson", label="Errors")
    link: str | None = parameter(
        Choice("identity", "log", "logit"),
        "The link function. The normal family takes identity or log, and the others have one link each.",
        default=None,
        default_text="identity for the normal family",
        label="Model",
    )
    weighting: str = parameter(
        Choice("equal", "exposure"),
        "The weights of the cells. Poisson and binomial counts are always weighted by exposure.",
        default="equal",
        label="Errors",
    )
    clip: int = parameter(
        Integer(at_least=0, at_most=10_000),
        "Exclude this many of the oldest and of the youngest cohorts, which have few cells.",
        default=0,
        label="Errors",
    )
    period_arima: tuple[int, int, int] | None = parameter(
        ArimaOrder(),
        "The ARIMA order of each period index.",
        default=None,
        default_text="a random walk with drift",
        label="Trend",
    )
    cohort_arima: tuple[int, int, int] | None = parameter(
        ArimaOrder(),
        "The ARIMA order of the cohort index.",
        default=None,
        default_text="a random walk with drift",
        label="Trend",
    )
    constraint: CustomConstraint | None = parameter(
        Function(),
        "Custom identifiability constraints. The function takes and returns a dictionary of the arrays "
        "alpha, beta, kappa, beta0 and gamma, and must leave the fitted values unchanged. It also receives "
        "ages, years and cohorts.",
        default=None,
        flag=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.period and self.cohort is None:
            raise InputError(t"A model needs an age function in {Option('period')} or {Option('cohort')}.")
        links = FAMILIES[self.family][1]
        if self.link not in (None, *links):
            raise InputError(
                t"{Option('link', self.link)} does not apply to the {self.family} family. Choose one of: "
                t"{', '.join(links)}."
            )
        if self.period_arima is not None and not self.period:
            raise InputError(t"{self.name} has no period term, so {Option('period_arima')} does not apply.")
        if self.cohort_arima is not None and self.cohort is None:
            raise InputError(t"{self.name} has no cohort term, so {Option('cohort_arima')} does not apply.")

    @property
    def abilities(self) -> Abilities:
        """The capabilities of this model."""
        return Abilities(bootstrap=True, bands=self.cohort is None and not self.clip)

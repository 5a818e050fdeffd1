"""Generalised age-period-cohort models, and their presets."""

from dataclasses import dataclass
from typing import Any, Self, TypedDict, Unpack

from claimcast.containers.age_period import AgePeriodTable
from claimcast.projection.estimate import Estimate
from claimcast.projection.gapc.age_functions import YearsToPivot
from claimcast.projection.gapc.fit import estimate_gapc
from claimcast.projection.gapc.specification import CustomConstraint, Specification
from claimcast.projection.model import FrequentistModel
from claimcast.projection.parameters import declare_name


class PresetOptions(TypedDict, total=False):
    """The arguments of `GAPC` that a preset accepts."""

    name: str
    family: str
    link: str | None
    weighting: str
    clip: int
    jump_off: str
    period_arima: tuple[int, int, int] | None
    cohort_arima: tuple[int, int, int] | None
    constraint: CustomConstraint | None


@dataclass(frozen=True, kw_only=True)
class GAPC(Specification):
    """link(mean) = alpha(x) + sum of beta_i(x) kappa_i(t) + beta0(x) gamma(t - x), for age x and year t.

    Use a preset, such as `GAPC.plat2()`, or specify the terms. An age function is "free", "constant",
    "linear" (d, the age less the mean age), "falling" (-d), "quadratic", "young" (max(-d, 0)), a function of
    the array of ages, or a number for each age.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.GAPC.plat2().fit(table).forecast(2)
    """

    @classmethod
    def lc(cls, **options: Unpack[PresetOptions]) -> Self:
        """Lee-Carter: alpha + beta kappa.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset("lc", options, "free")

    @classmethod
    def rh(cls, *, free_cohort: bool = False, **options: Unpack[PresetOptions]) -> Self:
        """Renshaw-Haberman: alpha + beta kappa + gamma, or with `free_cohort`, + beta0 gamma.

        Args:
            free_cohort: Let the cohort effect vary by age, by default False.
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        name, cohort = ("rh-free", "free") if free_cohort else ("rh", "constant")
        return cls._build_preset(name, options, "free", cohort=cohort)

    @classmethod
    def apc(cls, **options: Unpack[PresetOptions]) -> Self:
        """Age-period-cohort: alpha + kappa + gamma.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset("apc", options, "constant", cohort="constant")

    @classmethod
    def cbd(cls, **options: Unpack[PresetOptions]) -> Self:
        """Cairns-Blake-Dowd: kappa1 + d kappa2.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset("cbd", options, "constant", "linear", static=False)

    @classmethod
    def m6(cls, **options: Unpack[PresetOptions]) -> Self:
        """kappa1 + d kappa2 + gamma.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset("m6", options, "constant", "linear", cohort="constant", static=False)

    @classmethod
    def m7(cls, **options: Unpack[PresetOptions]) -> Self:
        """kappa1 + d kappa2 + (d^2 - mean d^2) kappa3 + gamma.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset(
            "m7", options, "constant", "linear", "quadratic", cohort="constant", static=False
        )

    @classmethod
    def m8(cls, pivot_age: float, **options: Unpack[PresetOptions]) -> Self:
        """kappa1 + d kappa2 + (pivot_age - x) gamma: a cohort effect that decreases to zero at that age.

        Args:
            pivot_age: The age, in years, at which the cohort effect ends.
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset(
            "m8", options, "constant", "linear", cohort=YearsToPivot(pivot_age), static=False
        )

    @classmethod
    def plat(cls, **options: Unpack[PresetOptions]) -> Self:
        """Plat: alpha + kappa1 - d kappa2 + max(-d, 0) kappa3 + gamma.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset("plat", options, "constant", "falling", "young", cohort="constant")

    @classmethod
    def plat2(cls, **options: Unpack[PresetOptions]) -> Self:
        """Plat's reduced model: alpha + kappa1 - d kappa2 + gamma.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset("plat2", options, "constant", "falling", cohort="constant")

    @classmethod
    def rusam(cls, **options: Unpack[PresetOptions]) -> Self:
        """Wolke's analogue of Rusam's method: beta kappa. Under a log link it depends on the data's unit.

        Args:
            name, family, link, weighting, clip, jump_off, period_arima, cohort_arima, constraint: See `GAPC`.
        """
        return cls._build_preset("rusam", options, "free", static=False)

    @classmethod
    def _build_preset(cls, name: str, options: PresetOptions, *period: str, **terms: Any) -> Self:
        keywords: dict[str, Any] = {"name": name, **options}
        return cls(period=period, **terms, **keywords)

    def _estimate_terms(self, table: AgePeriodTable, weights: Any) -> Estimate:
        return estimate_gapc(self, table, weights)


@dataclass(frozen=True, kw_only=True)
class LCA(FrequentistModel):
    """value = alpha(x) + beta(x) kappa(t) + a normal error, with a random walk with drift for kappa.

    The fit is the singular value decomposition of the centred table. With missing or weighted cells, that is
    the starting value of a least-squares fit.

    Example:
        >>> table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
        >>> cc.LCA().fit(table).forecast(2)
    """

    name: str = declare_name("lca")

    def _estimate_terms(self, table: AgePeriodTable, weights: Any) -> Estimate:
        return estimate_gapc(GAPC.lc(name=self.name, family="normal", jump_off=self.jump_off), table, weights)

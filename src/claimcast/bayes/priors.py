"""Prior distributions. They reach Stan as data, so changing one never recompiles.

On a parameter that must be positive, a prior is truncated at zero: `Normal(0, 0.5)` is then a half-normal.
"""

import math
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

from claimcast.core.errors import InputError
from claimcast.core.lazy_types import Axes
from claimcast.core.validation import check_number


@dataclass(frozen=True)
class Prior:
    _family_code: ClassVar[int]  # the code in stan/functions/priors.stan
    _display_name: ClassVar[str]

    def plot(self, *, positive: bool = False, ax: Axes | None = None) -> Axes:
        """Plot the density, with its central 90% shaded.

        Args:
            positive: Truncate it at zero, as a model does for a parameter that must be positive.
            ax: Axes to draw on, such as those of another prior. By default new ones.

        Example:
            >>> cc.Normal(0.03, 0.03).plot(ax=cc.Normal.from_range(0.02, 0.06).plot())
        """
        from claimcast.bayes.plots import plot_prior_density
        from claimcast.report.style import with_plot_style

        if positive and not self._to_scipy().sf(0) > 0:
            raise InputError(f"{self} has no probability above zero.")
        title = describe_positive_prior(self) if positive else str(self)
        return with_plot_style(plot_prior_density)(self._to_scipy(), title, positive=positive, ax=ax)

    def _to_scipy(self) -> Any:
        """Return the same distribution as a frozen SciPy one."""
        from scipy import stats

        match self:
            case LogNormal(log_mean, log_sd):
                return stats.lognorm(log_sd, scale=math.exp(log_mean))
            case Uniform(lower, upper):
                return stats.uniform(lower, upper - lower)
        family = {Normal: stats.norm, Cauchy: stats.cauchy, StudentT: stats.t, Beta: stats.beta}[type(self)]
        return family(*astuple(self))

    def __str__(self) -> str:
        return f"{self._display_name}({', '.join(f'{value:.4g}' for value in astuple(self))})"


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior. It is a half-normal where the mean is 0 and the parameter must be positive.

    Args:
        mean: The centre, in the parameter's own unit: 0.03 for a rate of 3%.
        sd: The standard deviation, above 0.

    Example:
        >>> cc.Normal(0.03, 0.01)
        >>> cc.Normal.from_range(0.02, 0.06)
    """

    mean: float
    sd: float
    _family_code, _display_name = 1, "normal"

    def __post_init__(self) -> None:
        check_number("The normal prior's mean", self.mean)
        check_number("The normal prior's sd", self.sd, above=0)

    @classmethod
    def from_range(cls, lower: float, upper: float, probability: float = 0.9) -> Normal:
        """Return the prior with `probability` between two values, and equal tails.

        Args:
            lower: The range's lower end.
            upper: Its upper end.
            probability: The probability of a value in the range, by default 0.9.

        Example:
            >>> cc.Normal.from_range(0.02, 0.06)  # 90% between 2% and 6%
        """
        return cls(*_solve_location_scale(cls(0, 1), lower, upper, probability))


@dataclass(frozen=True)
class LogNormal(Prior):
    """A prior for a positive parameter, whose logarithm is normal.

    Args:
        log_mean: The mean of the natural logarithm, so the log of the median.
        log_sd: The standard deviation of that logarithm, above 0.

    Example:
        >>> cc.LogNormal(0, 0.4)
        >>> cc.LogNormal.from_range(1500, 6000)
    """

    log_mean: float
    log_sd: float
    _family_code, _display_name = 2, "lognormal"

    def __post_init__(self) -> None:
        check_number("The lognormal prior's log_mean", self.log_mean)
        check_number("The lognormal prior's log_sd", self.log_sd, above=0)

    @classmethod
    def from_range(cls, lower: float, upper: float, probability: float = 0.9) -> LogNormal:
        """Return the prior with `probability` between two positive values, and equal tails.

        Args:
            lower: The range's lower end.
            upper: Its upper end.
            probability: The probability of a value in the range, by default 0.9.

        Example:
            >>> cc.LogNormal.from_range(0.5, 0.9)
        """
        _check_range(lower, upper, above=0)
        return cls(*_solve_location_scale(Normal(0, 1), math.log(lower), math.log(upper), probability))


@dataclass(frozen=True)
class Cauchy(Prior):
    """A prior with very heavy tails.

    Args:
        location: The median, in the parameter's own unit.
        scale: Half of the prior lies within this distance of the median. Above 0.

    Example:
        >>> cc.Cauchy(0, 0.01)
    """

    location: float
    scale: float
    _family_code, _display_name = 3, "Cauchy"

    def __post_init__(self) -> None:
        check_number("The Cauchy prior's location", self.location)
        check_number("The Cauchy prior's scale", self.scale, above=0)

    @classmethod
    def from_range(cls, lower: float, upper: float, probability: float = 0.9) -> Cauchy:
        """Return the prior with `probability` between two values, and equal tails.

        Args:
            lower: The range's lower end.
            upper: Its upper end.
            probability: The probability of a value in the range, by default 0.9.

        Example:
            >>> cc.Cauchy.from_range(-0.1, 0.1)
        """
        return cls(*_solve_location_scale(cls(0, 1), lower, upper, probability))


@dataclass(frozen=True)
class StudentT(Prior):
    """A prior with tails between the Cauchy's, at `df` = 1, and the normal's.

    Args:
        df: The degrees of freedom, above 0. Fewer give heavier tails.
        location: The median, in the parameter's own unit.
        scale: The scale, above 0. It approaches the sd as `df` grows.

    Example:
        >>> cc.StudentT(3, 0, 1)
    """

    df: float
    location: float
    scale: float
    _family_code, _display_name = 4, "Student-t"

    def __post_init__(self) -> None:
        check_number("The Student-t prior's df", self.df, above=0)
        check_number("The Student-t prior's location", self.location)
        check_number("The Student-t prior's scale", self.scale, above=0)

    @classmethod
    def from_range(cls, lower: float, upper: float, probability: float = 0.9, *, df: float = 3) -> StudentT:
        """Return the prior with `probability` between two values, and equal tails.

        Args:
            lower: The range's lower end.
            upper: Its upper end.
            probability: The probability of a value in the range, by default 0.9.
            df: The degrees of freedom, by default 3.

        Example:
            >>> cc.StudentT.from_range(0.02, 0.06, df=5)
        """
        return cls(df, *_solve_location_scale(cls(df, 0, 1), lower, upper, probability))


@dataclass(frozen=True)
class Beta(Prior):
    """A prior for a share between 0 and 1, with the mean a / (a + b).

    Args:
        a: The first shape, above 0. A larger value moves the prior towards 1.
        b: The second, above 0. The larger a + b is, the narrower the prior.

    Example:
        >>> cc.Beta(24, 16)
        >>> cc.Beta.from_moments(0.6, 0.08)
    """

    a: float
    b: float
    _family_code, _display_name = 5, "beta"

    def __post_init__(self) -> None:
        check_number("The beta prior's a", self.a, above=0)
        check_number("The beta prior's b", self.b, above=0)

    @classmethod
    def from_range(cls, lower: float, upper: float, probability: float = 0.9) -> Beta:
        """Return the prior with `probability` between two values in (0, 1), and equal tails.

        Args:
            lower: The range's lower end.
            upper: Its upper end.
            probability: The probability of a value in the range, by default 0.9.

        Example:
            >>> cc.Beta.from_range(0.4, 0.8)
        """
        from scipy.optimize import brentq
        from scipy.special import betainc

        _check_range(lower, upper, above=0, below=1)
        tail = _compute_tail_probability(probability)

        def solve_shapes(log_size: float) -> tuple[float, float]:
            """Return the shapes that sum to exp(log_size) and have the probability `tail` below `lower`."""
            size = math.exp(log_size)
            mean = brentq(
                lambda m: betainc(m * size, (1 - m) * size, lower) - tail, 1e-14, 1 - 1e-14, xtol=1e-16
            )
            return mean * size, (1 - mean) * size

        log_size = brentq(lambda log_size: betainc(*solve_shapes(log_size), upper) - (1 - tail), -12, 30)
        return cls(*solve_shapes(log_size))

    @classmethod
    def from_moments(cls, mean: float, sd: float) -> Beta:
        """Return the prior with this mean and standard deviation.

        Args:
            mean: Between 0 and 1.
            sd: Above 0, and below the square root of mean (1 - mean).
        """
        check_number("The beta prior's mean", mean, above=0, below=1)
        check_number("The beta prior's sd", sd, above=0, below=math.sqrt(mean * (1 - mean)))
        size = mean * (1 - mean) / sd**2 - 1
        return cls(float(mean * size), float((1 - mean) * size))

    @property
    def mean(self) -> float:
        return self.a / (self.a + self.b)

    @property
    def sd(self) -> float:
        return math.sqrt(self.mean * (1 - self.mean) / (self.a + self.b + 1))


@dataclass(frozen=True)
class Uniform(Prior):
    """A prior with constant density between two bounds, and none outside.

    Args:
        lower: The lowest value, in the parameter's own unit.
        upper: The highest value.

    Example:
        >>> cc.Uniform(0.25, 4)
    """

    lower: float
    upper: float
    _family_code, _display_name = 6, "uniform"

    def __post_init__(self) -> None:
        check_number("The uniform prior's lower end", self.lower)
        check_number("The uniform prior's upper end", self.upper, above=self.lower)

    @classmethod
    def from_range(cls, lower: float, upper: float, probability: float = 0.9) -> Uniform:
        """Return the prior with `probability` between two values, and equal tails.

        Args:
            lower: The range's lower end.
            upper: Its upper end.
            probability: The probability of a value in the range, by default 0.9.

        Example:
            >>> cc.Uniform.from_range(0.5, 2)
        """
        start, width = _solve_location_scale(cls(0, 1), lower, upper, probability)
        return cls(start, start + width)


REAL_FAMILIES: tuple[type[Prior], ...] = (Normal, StudentT, Cauchy)
POSITIVE_FAMILIES: tuple[type[Prior], ...] = (*REAL_FAMILIES, LogNormal)


def encode_prior(prior: Prior) -> list[float]:
    """Return the family's code and three parameters, as `prior_lpdf` takes them."""
    return [prior._family_code, *map(float, astuple(prior)), 0.0][:4]


def describe_positive_prior(prior: Prior) -> str:
    """Return the text of a prior on a parameter that must be positive."""
    return str(prior) if isinstance(prior, LogNormal) else f"{prior}, truncated at zero"


def _check_range(lower: float, upper: float, above: float = -math.inf, below: float = math.inf) -> None:
    check_number("The range's lower end", lower, above=above, below=below)
    check_number("The range's upper end", upper, above=lower, below=below)


def _compute_tail_probability(probability: float) -> float:
    return (1 - check_number("probability, a fraction such as 0.9,", probability, above=0, below=1)) / 2


def _solve_location_scale(
    standard: Prior, lower: float, upper: float, probability: float
) -> tuple[float, float]:
    _check_range(lower, upper)
    low, high = standard._to_scipy().ppf(
        [_compute_tail_probability(probability), 1 - _compute_tail_probability(probability)]
    )
    scale = float((upper - lower) / (high - low))
    return float(lower - scale * low), scale

"""The base class of the factor methods."""

from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import pandas as pd

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.errors import FitError
from claimcast.core.seeds import resolve_seed
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.reserving.model import Abilities, fit_groups
from claimcast.reserving.models.factors.fit import Development, FactorFit
from claimcast.reserving.models.factors.incurred import PayoutSchedule
from claimcast.reserving.part_year import remove_unexpired_part
from claimcast.reserving.patterns.selection import (
    FactorSelection,
    check_selection,
    describe_selection,
    has_incurred,
)
from claimcast.reserving.patterns.variance import LinkRatioVariance


@dataclass(frozen=True, kw_only=True)
class FactorModel(FactorSelection, ABC):
    """A method that projects each triangle from its development pattern.

    A subclass sets `_name` and implements `_develop_triangle`.
    """

    abilities = Abilities(tail=True, incurred=True)
    _name: ClassVar[str]
    _uses_seed: ClassVar[bool] = False

    def fit(
        self,
        data: Triangles | Triangle | pd.DataFrame,
        *,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> FactorFit:
        """Project each triangle.

        Args:
            data: The triangles, or whatever `read_triangles` reads without options.
            seed: Used only by the Mack bootstrap. By default one is drawn and recorded.
            executor: Where the groups are fitted. By default in this process, in sequence.
            progress: Show a progress bar while many groups are fitted. By default True.
        """
        triangles = as_triangles(data)
        self._check_data(triangles)
        seed = resolve_seed(seed) if self._uses_seed else None
        fit_triangle = partial(self._fit_triangle, seed=seed)
        groups = fit_groups(fit_triangle, triangles, executor=executor, progress=progress)
        name = f"{self._name}, on incurred" if self.basis == "incurred" else self._name
        assumptions = self._describe_assumptions()
        return FactorFit(self, triangles, groups, name=name, assumptions=assumptions, seed=seed)

    def _fit_triangle(self, triangle: Triangle, seed: int | None) -> Development:
        if self.basis == "incurred" and not has_incurred(triangle) and triangle.measure != "incurred":
            raise FitError("There are no incurred amounts. Add them, or use the paid basis.")
        development = self._develop_triangle(triangle)
        projection, earned = development.projection, development.earned_projection
        if projection.residuals is None:
            variance = LinkRatioVariance(development.pattern)
            projection = replace(projection, fitted=variance.fitted, residuals=variance.residuals)
        if self.basis == "incurred" and has_incurred(triangle):
            schedule = PayoutSchedule.from_triangle(triangle, projection, self)
            projection = schedule.convert_to_payments(projection)
            if earned:
                earned = schedule.convert_to_payments(earned)
        if earned:
            projection = remove_unexpired_part(projection, earned)
        return replace(development, projection=projection)

    @abstractmethod
    def _develop_triangle(self, triangle: Triangle) -> Development:
        """Project `select_basis(triangle, self)`, for whole origins."""

    def _check_data(self, triangles: Triangles) -> None:
        """Raise an InputError if the parameters do not suit `triangles` as a whole."""
        check_selection(self, triangles.values())

    def _describe_assumptions(self) -> dict[str, str]:
        return describe_selection(self)

"""The base and the result of a model that projects each triangle separately, without Stan."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import pandas as pd

from claimcast.containers.triangle import Triangle, Triangles
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import resolve_seed
from claimcast.inputs.triangles.reader import as_triangles
from claimcast.report.content import Report
from claimcast.reserving.model import ReserveModel, fit_groups
from claimcast.reserving.projection import Outcomes, Projection
from claimcast.reserving.result import ReserveFit


class DirectFit(ReserveFit):
    """A `ReserveFit` of projections that are already computed."""

    def __init__(
        self,
        model: object,
        triangles: Triangles,
        outcomes: Outcomes,
        *,
        name: str,
        assumptions: Mapping[str, str] | None = None,
        seed: int | None = None,
    ) -> None:
        """`assumptions` follow the report's lines for the parameters, and replace those of equal subject."""
        self.model = model
        self._triangles = triangles
        self._outcomes = outcomes
        self._model_name = name
        self._assumptions = assumptions or {}
        provenance = Provenance.record(model, triangles.to_frame(), seed=seed)
        super().__init__(provenance, self._collect_reserve_findings(), inherited=triangles.findings)

    @property
    def _name(self) -> str:
        return self._model_name

    def _project_groups(self) -> Outcomes:
        return self._outcomes

    def _build_report(self) -> Report:
        report = super()._build_report()
        return replace(report, assumptions={**report.assumptions, **self._assumptions})


@dataclass(frozen=True, kw_only=True)
class DirectModel(ReserveModel, ABC):
    """A model that projects one triangle at a time.

    A subclass declares its parameters and implements `_project_triangle`. It overrides `fit` only to return
    a result with further tables.
    """

    _uses_seed: ClassVar[bool] = False
    """Whether the model simulates. Its seed is then resolved and recorded."""

    def fit(
        self,
        data: Triangles | Triangle | pd.DataFrame,
        *,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> ReserveFit:
        """Project each triangle.

        Args:
            data: The triangles, or whatever `read_triangles` reads without options.
            seed: Used only by a model that simulates. By default one is drawn and recorded.
            executor: Where the groups are fitted. By default in this process, in sequence.
            progress: Show a progress bar while many groups are fitted. By default True.
        """
        triangles = as_triangles(data)
        self._check_data(triangles)
        seed = resolve_seed(seed) if self._uses_seed else None
        project = partial(self._project_triangle, seed=seed)
        outcomes = fit_groups(project, triangles, executor=executor, progress=progress)
        assumptions = self._describe_assumptions()
        return DirectFit(self, triangles, outcomes, name=self._name, assumptions=assumptions, seed=seed)

    @abstractmethod
    def _project_triangle(self, triangle: Triangle, seed: int | None) -> Projection:
        """Return the projection of whole origins, or raise a FitError, which fails this group only.

        `seed` is None unless `_uses_seed` is set. Draw from `create_generator(seed, triangle.group)`.
        """

    @property
    def _name(self) -> str:
        """The model's name in titles and comparisons."""
        return type(self).__name__

    def _check_data(self, triangles: Triangles) -> None:
        """Raise an InputError if the parameters do not suit `triangles` as a whole."""

    def _describe_assumptions(self) -> dict[str, str]:
        """Return the report's assumptions by subject, other than the values of the parameters."""
        return {}

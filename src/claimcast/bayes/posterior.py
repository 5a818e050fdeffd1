"""Draws with named axes, in the user's labels and currency."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimcast.core.arrays import Floats


class Variable(NamedTuple):
    dims: tuple[str, ...]
    """The names of the axes after chain and draw."""
    values: Floats


@dataclass(frozen=True, eq=False)
class Posterior:
    variables: Mapping[str, Variable]
    coords: Mapping[str, Sequence[Any]]
    observations: pd.DataFrame
    """One row for each term of the likelihood, in Stan's order: label columns, then `value`."""
    display_names: Mapping[str, str] = field(default_factory=dict)
    """Names for summaries, where they differ: `product_inflation` is displayed as `inflation[T1]`."""

    def get_draws(self, name: str) -> Floats:
        """Return a variable's draws with the chains concatenated."""
        values = self.variables[name].values
        return values.reshape(-1, *values.shape[2:])

    def get_element_draws(self, name: str) -> Floats:
        """Return a variable's draws in the shape (element, chain, draw)."""
        values = self.variables[name].values
        return np.moveaxis(values.reshape(*values.shape[:2], -1), 2, 0)

    def list_coordinates(self, name: str) -> list[tuple[Any, ...]]:
        """Return the labels of each element of a variable, one for each of its axes."""
        return list(product(*(self.coords[dim] for dim in self.variables[name].dims)))

    def format_labels(self, name: str, part: str = "") -> list[str]:
        """Return the name of each element of a variable, such as `level[T1]`. A `part` is the first index."""
        display_name = self.display_names.get(name, name)
        prefix = (part,) if part else ()
        indices = [
            ", ".join(map(str, (*prefix, *coordinates))) for coordinates in self.list_coordinates(name)
        ]
        return [f"{display_name}[{index}]" if index else display_name for index in indices]

"""Aliases for the types of libraries that are slow to import.

An alias is evaluated only on demand, so `inspect.signature` works on a function that is annotated with one.
With a name that is imported under `TYPE_CHECKING`, it would raise a NameError.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import matplotlib.axes
    import matplotlib.figure
    import xarray

type Axes = matplotlib.axes.Axes
type Figure = matplotlib.figure.Figure
type DataArray = xarray.DataArray

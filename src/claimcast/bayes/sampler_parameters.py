"""The sampler's settings, declared once for validation, `help(model.fit)` and the command line.

Every command imports this module, so it must not import NumPy.
"""

import textwrap
from collections.abc import Callable
from typing import Any

from claimcast.core.parameters import Parameter
from claimcast.core.value_types import Choice, Integer, Number

METHODS = ("exact", "approximate")
ENGINES = ("embedded", "cmdstan")
DEFAULT_CHAINS = 4
DEFAULT_MAX_TREEDEPTH = 10
MAX_TOTAL_DRAWS = 1_000_000

_MODEL_DEFAULT = "set by the model"
_DECLARATIONS = (
    Parameter(
        "method",
        Choice(*METHODS),
        "The exact method samples with Stan. The approximate one is far quicker, for a model that has it.",
        default="exact",
    ),
    Parameter(
        "engine",
        Choice(*ENGINES),
        "The engine that runs Stan.",
        default=None,
        default_text="CLAIMCAST_ENGINE, or else the first that is installed",
    ),
    Parameter(
        "chains", Integer(at_least=1, at_most=64), "The number of Markov chains.", default=DEFAULT_CHAINS
    ),
    Parameter(
        "warmup",
        Integer(at_least=20, at_most=MAX_TOTAL_DRAWS),
        "The warm-up iterations of each chain.",
        default=None,
        default_text=_MODEL_DEFAULT,
    ),
    Parameter(
        "draws",
        Integer(at_least=10),
        "The draws kept from each chain.",
        default=None,
        default_text=_MODEL_DEFAULT,
    ),
    Parameter(
        "adapt_delta",
        Number(above=0, below=1),
        "The sampler's target acceptance rate.",
        default=None,
        default_text=_MODEL_DEFAULT,
    ),
    Parameter(
        "max_treedepth",
        Integer(at_least=1, at_most=20),
        "The sampler's tree depth limit.",
        default=None,
        default_text=str(DEFAULT_MAX_TREEDEPTH),
    ),
)
SAMPLER_PARAMETERS = {declaration.name: declaration for declaration in _DECLARATIONS}


def document_sampler_parameters[Function: Callable[..., Any]](function: Function) -> Function:
    """Replace `{sampler_parameters}`, an entry under `Args` in the docstring, with one for each setting."""
    entries = [
        textwrap.fill(
            f"{name}: {declaration.help} Takes {declaration.value_type.describe()}. "
            f"Default: {declaration.describe_default()}.",
            width=100,
            initial_indent=" " * 4,
            subsequent_indent=" " * 8,
        )
        for name, declaration in SAMPLER_PARAMETERS.items()
    ]
    if function.__doc__:  # None under `python -OO`
        function.__doc__ = function.__doc__.replace("{sampler_parameters}", "\n".join(entries).lstrip())
    return function

"""The interface of an engine: its input, its settings and its output."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from claimcast.bayes.engines.program import Program, load_bundled_program
from claimcast.core.arrays import Floats
from claimcast.core.seeds import create_generator

# Stan's sampler columns, by their names in ArviZ.
SAMPLER_COLUMNS = {
    "lp": "lp__",
    "acceptance_rate": "accept_stat__",
    "step_size": "stepsize__",
    "tree_depth": "treedepth__",
    "n_steps": "n_leapfrog__",
    "diverging": "divergent__",
    "energy": "energy__",
}


@dataclass(frozen=True)
class StanJob:
    """A program, its data, and the default sampler settings that suit it."""

    program: str
    """The name of a file in stan/, without its suffix."""
    data: Mapping[str, Any]
    initializer: Callable[[np.random.Generator], Mapping[str, Any]] | None = None
    """Draws one chain's initial value for every parameter, on its constrained scale."""
    adapt_delta: float = 0.8
    metric: str = "diag_e"
    """As in Stan. unit_e suits parameters that are already close to independent standard normals."""
    warmup: int = 1000
    draws: int = 1000
    custom_program: Program | None = None
    """A user's program, to run instead of the built-in one."""

    @property
    def source(self) -> Program:
        return self.custom_program or load_bundled_program(self.program)

    def draw_initial_values(self, settings: SamplerSettings) -> list[Mapping[str, Any]] | None:
        """Return the initial values of each chain, or None to leave them to Stan."""
        if self.initializer is None:
            return None
        return [
            self.initializer(create_generator(settings.seed, "start", chain))
            for chain in range(settings.chains)
        ]


@dataclass(frozen=True)
class SamplerSettings:
    """One run of NUTS. Each chain retains `draws` draws, one in every `thin`."""

    seed: int
    chains: int
    warmup: int
    draws: int
    adapt_delta: float
    max_treedepth: int
    thin: int = 1
    metric: str = "diag_e"

    @property
    def iterations(self) -> int:
        return self.warmup + self.draws * self.thin


@dataclass(frozen=True)
class StanDraws:
    """Arrays whose first two axes are chain and transition. Engines never thin: diagnostics need them all."""

    variables: Mapping[str, Floats]
    stats: Mapping[str, Floats]


class Engine(Protocol):
    def get_versions(self) -> dict[str, str]: ...

    def compile_program(self, program: Program, *, progress: bool) -> None:
        """Compile and cache a custom program. Raise a ProgramError if this engine cannot run it."""

    def sample(self, job: StanJob, settings: SamplerSettings, *, progress: bool) -> StanDraws: ...

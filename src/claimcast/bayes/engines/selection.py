"""Selecting an engine. Each is imported only when it is used."""

import os
from contextlib import suppress
from importlib.util import find_spec

from claimcast.bayes.engines.engine import Engine
from claimcast.bayes.sampler_parameters import ENGINES, SAMPLER_PARAMETERS
from claimcast.core.errors import EngineError
from claimcast.core.validation import check_choice


def resolve_engine_name(requested: str | None, *, has_custom_program: bool = False) -> str:
    """Return `requested`, else CLAIMCAST_ENGINE, else the preferred engine among those installed.

    CmdStan is preferred for a custom program, since only the bundled ones are tested on the embedded engine.
    """
    if requested is not None:
        return str(SAMPLER_PARAMETERS["engine"].validate(requested))
    if configured := os.environ.get("CLAIMCAST_ENGINE"):
        check_choice("CLAIMCAST_ENGINE", configured, ENGINES)
        return configured
    if has_custom_program:
        with suppress(EngineError):
            load_engine("cmdstan")
            return "cmdstan"
    return "embedded" if find_spec("stanli") else "cmdstan"


def load_engine(name: str) -> Engine:
    if name == "embedded":
        from claimcast.bayes.engines.embedded import EmbeddedEngine

        return EmbeddedEngine()
    from claimcast.bayes.engines.cmdstan import CmdStanEngine

    return CmdStanEngine()

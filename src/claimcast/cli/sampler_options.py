"""The options of every command that runs Stan."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

import click

from claimcast.bayes.sampler_parameters import SAMPLER_PARAMETERS
from claimcast.cli.parameter_options import format_help


def add_sampler_options[Command: Callable[..., Any]](command: Command) -> Command:
    """Add the sampler's flags. The command receives those in use as `sampler`, for `model.fit(**sampler)`."""

    @wraps(command)
    def invoke_command(*args: Any, **options: Any) -> Any:
        sampler = {}
        for name, declaration in SAMPLER_PARAMETERS.items():
            if (text := options.pop(name)) is not None:
                sampler[name] = declaration.parse([text])
        return command(*args, sampler=sampler, **options)

    decorated: Callable[..., Any] = invoke_command
    for declaration in reversed(SAMPLER_PARAMETERS.values()):
        metavar = declaration.value_type.metavar
        decorated = click.option(declaration.flag, metavar=metavar, help=format_help(declaration))(decorated)
    return cast(Command, decorated)

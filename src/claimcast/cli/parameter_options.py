"""Command-line options derived from the parameters that models declare."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import click

from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameter, get_parameters
from claimcast.core.value_types import Boolean, ValueType

type ModelClasses = Mapping[str, type]
type Arguments = Mapping[str, Sequence[str]]
"""The unparsed arguments of each flag that was given, by parameter name. Each model parses its own."""

_KEY_PREFIX = "parameter_"
_OPTIONS_KEY = "claimcast.model_options"


class ModelCommand(click.Command):
    """A command with a flag for each parameter of its models. The callback receives them as `arguments`.

    `load_models` returns the classes by name. It is not called for `claimcast --help`, which must stay quick.
    The flags of `hidden_parameters` are parsed, and omitted from the help.
    """

    def __init__(
        self,
        *args: Any,
        load_models: Callable[[], ModelClasses],
        hidden_parameters: Collection[str] = (),
        **keywords: Any,
    ) -> None:
        super().__init__(*args, **keywords)
        self._load_models = load_models
        self._hidden_keys = {_KEY_PREFIX + name for name in hidden_parameters}

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_OPTIONS_KEY] = build_options(self._select_models(args))
        return super().parse_args(ctx, args)

    def _select_models(self, args: Sequence[str]) -> ModelClasses:
        """Return enough models to declare every flag in `args`, since importing all of them takes long."""
        flags = {argument.partition("=")[0] for argument in args if argument.startswith("-")}
        unresolved = flags.difference(*([*option.opts, *option.secondary_opts] for option in self.params))
        models, selected = self._load_models(), {}
        for name in sorted(models, key=lambda name: name not in args):
            if not unresolved:
                break
            selected[name] = models[name]
            unresolved -= {declaration.flag for declaration in _get_flag_parameters(models[name]).values()}
        return selected

    def _get_model_options(self, ctx: click.Context) -> list[click.Option]:
        return ctx.meta[_OPTIONS_KEY] if _OPTIONS_KEY in ctx.meta else build_options(self._load_models())

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *self._get_model_options(ctx)]

    def invoke(self, ctx: click.Context) -> Any:
        arguments = {}
        for option in self._get_model_options(ctx):
            if value := ctx.params.pop(str(option.name)):
                arguments[str(option.name).removeprefix(_KEY_PREFIX)] = () if option.is_flag else value
        ctx.params["arguments"] = arguments
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        model_options = build_options(self._load_models())
        sections: dict[str, Sequence[click.Parameter]] = {
            "Options": super().get_params(ctx),
            "Model parameters": [option for option in model_options if option.name not in self._hidden_keys],
        }
        for title, options in sections.items():
            with formatter.section(title):
                formatter.write_dl([record for option in options if (record := option.get_help_record(ctx))])


def _get_flag_parameters(model: type) -> dict[str, Parameter]:
    return {name: declaration for name, declaration in get_parameters(model).items() if declaration.has_flag}


def build_options(models: ModelClasses) -> list[click.Option]:
    """Return one option for each parameter name. Its help has a paragraph for each different declaration."""
    declarations: dict[str, dict[str, Parameter]] = {}
    for model_name, model in models.items():
        for name, declaration in _get_flag_parameters(model).items():
            declarations.setdefault(name, {})[model_name] = declaration
    return [_build_option(by_model, len(models)) for by_model in declarations.values()]


def _build_option(declarations: Mapping[str, Parameter], model_count: int) -> click.Option:
    models_by_text: dict[str, list[str]] = {}
    for model_name, declaration in declarations.items():
        models_by_text.setdefault(format_help(declaration), []).append(model_name)
    help_text = "\n\n".join(
        text if len(names) == model_count else f"({', '.join(names)}) {text}"
        for text, names in models_by_text.items()
    )
    first = next(iter(declarations.values()))
    names = [first.flag, _KEY_PREFIX + first.name]
    if isinstance(first.value_type, Boolean):
        return click.Option(names, is_flag=True, help=help_text)
    metavars = {declaration.value_type.metavar for declaration in declarations.values()}
    metavar = metavars.pop() if len(metavars) == 1 else "VALUE"
    return click.Option(names, multiple=True, metavar=metavar, help=help_text)


def format_help(declaration: Parameter) -> str:
    if isinstance(declaration.value_type, Boolean):
        negation = f"Do not {declaration.help[0].lower()}{declaration.help[1:]}"
        return negation if declaration.default else declaration.help
    if declaration.is_required:
        return f"{declaration.help}  [required]"
    default = declaration.default_text or declaration.describe_default()
    if isinstance(declaration.default, str) and not declaration.default_text:
        default = declaration.default
    return declaration.help if default == "none" else f"{declaration.help}  [default: {default}]"


def parse_argument(declaration: Parameter, arguments: Sequence[str]) -> Any:
    return (
        not declaration.default
        if isinstance(declaration.value_type, Boolean)
        else declaration.parse(arguments)
    )


def parse_flag(name: str, value_type: ValueType, arguments: Sequence[str]) -> Any:
    """Return the value of a command's own flag, or None if it was not given."""
    return Parameter(name, value_type, "", default=None).parse(arguments) if arguments else None


def parse_arguments(model_name: str, model: type, arguments: Arguments) -> dict[str, Any]:
    """Return the keyword arguments of `model`. Flags of other models are skipped."""
    keywords = {}
    for name, declaration in get_parameters(model).items():
        if name in arguments and declaration.has_flag:
            keywords[name] = parse_argument(declaration, arguments[name])
        elif declaration.is_required:
            raise InputError(t"The model {model_name} needs {declaration.option}. {declaration.help}")
    return keywords


def check_arguments_apply(models: ModelClasses, selected: Sequence[str], arguments: Arguments) -> None:
    """Raise an InputError for a flag that none of the `selected` models has."""
    for name in arguments:
        if not any(name in _get_flag_parameters(models[model]) for model in selected if model in models):
            supporting = [model for model in models if name in _get_flag_parameters(models[model])]
            require_model(get_parameters(models[supporting[0]])[name].option, supporting, selected)


def require_model(option: Option, supporting: Sequence[str], selected: Sequence[str]) -> None:
    """Raise an InputError unless one of the `selected` models is among those `supporting` the option."""
    if set(supporting).isdisjoint(selected):
        raise InputError(
            t"{option} does not apply to the model {' or '.join(selected)}. "
            t"Omit it, or select one of these models: {format_list(supporting, len(supporting))}."
        )

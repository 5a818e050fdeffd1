"""`claimcast excess`."""

from pathlib import Path
from typing import Any

import click

from claimcast.cli.input_options import add_input_options, add_triangle_options, split_read_options
from claimcast.cli.output import add_output_options, output_report, print_reading
from claimcast.cli.parameter_options import Arguments, ModelCommand, parse_arguments, parse_flag
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.messages import Message
from claimcast.core.value_types import ListOf, Number

_MODELS = ("additive", "multiplicative")


def _load_models() -> dict[str, type]:
    from claimcast.excess.model import ExcessLayer

    return {"excess": ExcessLayer}


@click.command(cls=ModelCommand, load_models=_load_models)
@click.argument("counts", type=click.Path(path_type=Path))
@click.argument("statistics", type=click.Path(path_type=Path))
@click.option(
    "--year", type=int, required=True, help="The tariff year, labelled as the years of the data are."
)
@click.option("--model", type=click.Choice(_MODELS), help="The model of the counts.  [default: both]")
@click.option(
    "--inflation",
    multiple=True,
    metavar="RATES",
    help="A what-if on future claims inflation, such as 0.02,0.05. Needs --pareto-index.",
)
@click.option("--pareto-index", type=float, help="The tail index of large claims, for --inflation.")
@add_triangle_options
@add_input_options
@add_output_options
def excess(
    counts: Path,
    statistics: Path,
    year: int,
    model: str | None,
    arguments: Arguments,
    inflation: tuple[str, ...],
    pareto_index: float | None,
    read: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> None:
    """Price cover above a fixed limit, as a surcharge on the basic premium.

    COUNTS is a triangle of the number of claims above the limit, cumulative unless you say otherwise.
    STATISTICS has a row for each of its years: year, average_claim, excess_count, excess_amount, and either
    volume (the number of all claims on policies with excess cover) or frequency and excess_exposure.
    """
    import pandas as pd

    from claimcast.excess.fit import build_joint_report
    from claimcast.excess.model import ExcessLayer
    from claimcast.inputs.excess_statistics import read_excess_statistics
    from claimcast.inputs.triangles.reader import read_triangles

    if bool(inflation) != (pareto_index is not None):
        raise InputError("A what-if needs both --inflation and --pareto-index. Give both, or neither.")
    rates = parse_flag("inflation", ListOf(Number(above=-1, below=1, is_fraction=True)), inflation)
    keywords = parse_arguments("excess", ExcessLayer, arguments)
    layers = [ExcessLayer(name, **keywords) for name in ([model] if model else _MODELS)]
    for_counts, for_statistics = split_read_options(read, "triangle", "excess_statistics")
    for_counts.setdefault("cumulative", True)
    triangles = read_triangles(counts, **for_counts)
    table = read_excess_statistics(statistics, **for_statistics)
    print_reading([*triangles.findings, *table.findings])

    fits, failures = [], {}
    for layer in layers:
        try:
            fits.append(layer.fit(triangles, table, year=year))
        except FitError as error:
            failures[layer.model] = Failure.from_error(error)
    if not fits:
        messages = {failure.message for failure in failures.values()}
        if len(messages) == 1:
            raise FitError(messages.pop())
        lines = [Message(t"The {name} model: {failure.message}") for name, failure in failures.items()]
        raise FitError(Message.join("\n", ["Neither model gives an answer.", *lines]))
    what_if = None
    if pareto_index is not None:
        scenarios = [fit.what_if(year, inflation=rates, pareto_index=pareto_index) for fit in fits]
        what_if = pd.concat(scenarios, ignore_index=True)
    report = build_joint_report(fits, failures, what_if)
    output_report(report, out=out, as_json=as_json, inputs=[counts, statistics])

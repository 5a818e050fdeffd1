"""The `backtest` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from claimcast.cli.executor_options import add_executor_options, open_executor
from claimcast.cli.input_options import add_input_options, add_triangle_options
from claimcast.cli.output import (
    add_output_options,
    is_overwrite_set,
    output_report,
    print_reading,
    seed_option,
)
from claimcast.cli.parameter_options import Arguments, ModelCommand
from claimcast.cli.reserve_options import build_models, is_model_specified, require_ability
from claimcast.cli.sampler_options import add_sampler_options
from claimcast.core.errors import InputError
from claimcast.core.messages import Option
from claimcast.reserving.catalogue import MODELS, ModelClasses, select_default_model

if TYPE_CHECKING:
    from claimcast.containers.triangle import Triangles

TAIL_PARAMETERS = ("tail", "to_age", "tail_ages", "tail_years")
SCHEDULE_P_VALUATION = 1997


@click.command(cls=ModelCommand, load_models=ModelClasses, hidden_parameters=TAIL_PARAMETERS)
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option("--as-of", metavar="PERIOD", help="Fit on what was known at the end of this period.")
@click.option(
    "--model",
    "model_names",
    multiple=True,
    type=click.Choice(list(MODELS), case_sensitive=False),
    default=("runoff", "mack"),
    show_default=True,
    help="A model to score. Repeatable. Where incurred amounts are named, paid-incurred joins the default.",
)
@click.option(
    "--schedule-p",
    "panel",
    is_flag=False,
    flag_value="standard",
    type=click.Choice(["standard", "all"]),
    help="In place of FILE, US insurers as of 1997: the standard panel of 200, or all 779.",
)
@click.option("--segment", "segments", multiple=True, metavar="NAME", help="Only this segment. Repeatable.")
@click.option("--horizon", type=int, metavar="N", help="Score only the next N calendar periods' payments.")
@click.option("--replicates", type=int, metavar="N", help="The size of a bootstrap. [default: 10000]")
@click.option(
    "--checkpoint",
    type=click.Path(path_type=Path),
    help="A file that keeps each finished fit, so that the same command resumes an interrupted run.",
)
@add_sampler_options
@seed_option
@add_executor_options
@add_triangle_options
@add_input_options
@add_output_options
def backtest(
    file: Path | None,
    as_of: str | None,
    model_names: Sequence[str],
    panel: str | None,
    segments: Sequence[str],
    horizon: int | None,
    arguments: Arguments,
    replicates: int | None,
    checkpoint: Path | None,
    sampler: dict[str, Any],
    seed: int | None,
    jobs: int | None,
    scheduler: str | None,
    read: dict[str, Any],
    out: Path | None,
    as_json: bool,
) -> None:
    """Score reserving models against what was paid later.

    FILE holds paid triangles that run past --as-of. Each model is fitted to what was known then.
    --alone applies to every model that pools.
    """
    import claimcast as cc
    from claimcast.report.result import build_report

    if (file is None) == (panel is None):
        raise InputError("Give either a FILE of triangles or --schedule-p.")
    if file is not None and as_of is None:
        raise InputError("Give --as-of PERIOD, the date at which to cut the triangles.")
    if panel is not None and read:
        raise InputError("The options for reading a file do not apply to --schedule-p. Omit them.")
    for name in TAIL_PARAMETERS:
        if name in arguments:
            raise InputError(
                t"{Option(name)} does not apply: a backtest scores the payments up to the last age observed "
                t"at the cut. Omit it."
            )
    if panel is not None:
        triangles = cc.read_schedule_p(segments or None, panel=panel)
    else:
        triangles = _select_segments(cc.read_triangles(file, **read), segments)
        if not is_model_specified():
            model_names = list(dict.fromkeys([select_default_model(triangles), *model_names]))
    alone = "alone" in arguments  # here it applies to every model that pools
    arguments = {name: texts for name, texts in arguments.items() if name != "alone"}
    require_ability("sampling", model_names, **sampler, alone=alone or None)
    models = build_models(model_names, arguments, replicates)
    print_reading(triangles.findings)
    with open_executor(jobs, scheduler) as executor:
        result = cc.backtest(
            models,
            triangles,
            SCHEDULE_P_VALUATION if as_of is None else as_of,
            horizon=horizon,
            alone=alone,
            replicates=replicates if any(model.abilities.bootstrap for model in models.values()) else None,
            seed=seed,
            checkpoint=checkpoint,
            overwrite=is_overwrite_set(),
            executor=executor,
            **sampler,
        )
    output_report(build_report(result), out=out, as_json=as_json, inputs=[file, checkpoint])


def _select_segments(triangles: Triangles, segments: Sequence[str]) -> Triangles:
    from claimcast.containers.triangle import Triangles
    from claimcast.core.validation import check_choice

    if not segments:
        return triangles
    if not triangles.segments:
        raise InputError("--segment needs a column of segments. Name it with --column segment=NAME.")
    for segment in segments:
        check_choice("--segment", segment, dict.fromkeys(triangles.segments.values()))
    selected = [triangles[group] for group, segment in triangles.segments.items() if segment in segments]
    # The segment of a group that could not be read is unknown, so it stays listed.
    return Triangles(
        selected, segments=triangles.segments, rejected=triangles.failures, reading=triangles.findings
    )

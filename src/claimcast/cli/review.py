"""`claimcast review`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from claimcast.cli.executor_options import add_executor_options, open_executor
from claimcast.cli.output import (
    add_output_options,
    check_save_path,
    check_writable,
    is_overwrite_set,
    output_report,
    print_output,
    print_reading,
    seed_option,
    thousands_option,
)
from claimcast.core.errors import InputError
from claimcast.core.value_types import parse_label

DEFAULT_PATH = Path("review.toml")


@click.command()
@click.argument("file", type=click.Path(path_type=Path), default=DEFAULT_PATH)
@click.option("--init", is_flag=True, help="Write a commented first review to FILE, and stop.")
@click.option(
    "--data",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The triangles, instead of data.file.",
)
@click.option(
    "--as-of",
    type=parse_label,
    metavar="PERIOD",
    help="Use only what was known at the end of this period.",
)
@click.option(
    "--previous",
    type=click.Path(path_type=Path),
    metavar="FILE.nc",
    help="Roll forward from this saved review.",
)
@click.option(
    "--save",
    type=click.Path(path_type=Path),
    metavar="FILE.nc",
    help="Keep the review, for the next to roll forward from.",
)
@click.option(
    "--method",
    type=click.Choice(["exact", "approximate"]),
    help="exact samples with Stan. approximate is far quicker, for the models that have it.",
)
@thousands_option
@seed_option
@add_executor_options
@add_output_options
def review(
    file: Path,
    init: bool,
    data: Path | None,
    as_of: object,
    previous: Path | None,
    save: Path | None,
    method: str | None,
    thousands: bool,
    seed: int | None,
    jobs: int | None,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Close a year: select, add up the risk, and roll forward.

    FILE, by default review.toml, names the data and holds every choice with its reason. An option overrides
    the key of the same name.
    """
    if init:
        if out or save or previous or as_json or method or thousands or (as_of, seed) != (None, None):
            raise InputError(
                "--init only writes a first review, and takes only --data. Run that review afterwards, "
                "without --init."
            )
        _write_template(file.expanduser(), data and data.expanduser())
        return

    from claimcast.report.result import build_report
    from claimcast.reserving.review.run import run_review

    if save is not None and save.suffix != ".nc":
        raise InputError(f"--save is {save}. Give a file name that ends in .nc.")
    check_writable(save)
    with open_executor(jobs, scheduler) as executor:
        overrides = {"as_of": as_of, "method": method, "thousands": thousands or None, "seed": seed}
        check_data = partial(_check_outputs, save, out)
        result = run_review(file, data, previous, overrides, executor=executor, check_data=check_data)
    report = build_report(result)
    print_reading(report.reading)
    if "seed" in set(report.tables["choices"].frame["key"]):  # then it was not drawn, so no hint is printed
        click.get_current_context().params["seed"] = report.provenance.seed
    output_report(report, out=out, as_json=as_json, inputs=[file], saves={save: result} if save else None)


def _check_outputs(save: Path | None, out: Path | None, triangles: Any) -> None:
    """The valuation, and the input files that the TOML file names, are known once the data are read."""
    from claimcast.bayes.storage.replacement import identify_data
    from claimcast.core.sources import check_not_source
    from claimcast.reserving.review.storage import make_review_conflict_finder

    if out is not None:
        check_not_source(out)
    if save is not None:
        check_save_path(save, make_review_conflict_finder(identify_data(triangles)))


def _write_template(file: Path, data: Path | None) -> None:
    from claimcast.reserving.review.template import write_template

    if (
        data is None and file.is_file() and file.suffix.lower() != DEFAULT_PATH.suffix
    ):  # it names the triangles
        file, data = DEFAULT_PATH, file
    note = write_template(file, data, overwrite=is_overwrite_set())
    print_output(f"Wrote {file}. Edit it, then run: claimcast review {file} --out review.xlsx")
    if note:
        click.echo(note, err=True)

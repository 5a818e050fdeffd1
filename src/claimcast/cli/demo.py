"""`claimcast demo`."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import click

from claimcast.cli.output import add_output_options, output_report, print_reading, seed_option
from claimcast.cli.sampler_options import add_sampler_options
from claimcast.core.findings import collect_findings
from claimcast.core.messages import Message

INTERVAL_PROBABILITIES = (0.05, 0.95)


@click.command()
@add_sampler_options
@seed_option
@add_output_options
def demo(sampler: dict[str, Any], seed: int | None, out: Path | None, as_json: bool) -> None:
    """Reserve for real insurers and price simulated health products, on bundled data.

    Sets the reserves of ten US workers' compensation insurers as of 1997 beside what they went on to pay, and
    forecasts the claims of nine simulated health products. Add --out demo.html for a report with plots.
    """
    import claimcast as cc
    from claimcast.bayes.diagnostics import Diagnostics
    from claimcast.core.provenance import Provenance
    from claimcast.core.seeds import resolve_seed
    from claimcast.report.content import Plot, Report, Table
    from claimcast.report.result import build_report

    seed = resolve_seed(seed)
    experience = cc.read_experience(cc.example_path("nine_products_simulated.csv"))
    outcomes = cc.read_triangles(cc.example_path("schedule_p_workers_comp.csv"), cumulative=True)
    paid = outcomes.as_of(1997)
    print_reading([*paid.findings, *experience.findings])
    runoff = cc.Runoff().fit(paid, seed=seed, **sampler)
    growth = cc.GrowthCurve().fit(paid, seed=seed, **sampler)
    inflation = cc.ProductInflation().fit(experience, seed=seed, **sampler)

    reserves, curve, health = build_report(runoff), build_report(growth), build_report(inflation)
    reports = {"Reserves": reserves, "Health": health}
    later_payments = [outcomes[group].latest.sum() - paid[group].latest.sum() for group in paid]
    totals = runoff.totals().assign(
        lower=runoff.quantile(INTERVAL_PROBABILITIES[0])["reserve"],
        upper=runoff.quantile(INTERVAL_PROBABILITIES[1])["reserve"],
        paid_later=later_payments,
        growth_curve=growth.totals()["reserve"],
    )
    by_origin = runoff.reserves()
    premiums = [triangle.premium for triangle in paid.values() if triangle.premium is not None]
    by_origin["ulr"] = by_origin["ultimate"] / [amount for premium in premiums for amount in premium]
    report = Report(
        title="Claimcast demo",
        answer=(
            "The reserves are of ten US workers' compensation insurers at the end of 1997, in thousands of "
            "dollars (data: Casualty Actuarial Society). "
            f"They went on to pay {_compare_outcome(sum(later_payments), runoff, growth)}\n"
            f"Nine simulated health products: {health.answer}"
        ),
        tables={
            "totals": Table(totals, "Reserves with 90% intervals, and what was paid later", brief=True),
            "reserves": Table(
                by_origin, "Reserves by origin, with the ultimate loss ratio", percent=("ulr",)
            ),
            **health.tables,
            "growth_parameters": replace(curve.tables["parameters"], caption="The growth curve's parameters"),
        },
        plots={
            "outcome": Plot(
                partial(_plot_outcome, sum(later_payments), runoff, growth), "Both forecasts, and the outcome"
            ),
            "forecast": health.plots["forecast"],
            "fans": Plot(partial(growth.plot_fans, held_out=outcomes), "The growth curve's loss ratios"),
            "ulrs": curve.plots["ulrs"],
        },
        assumptions={
            f"{name}: {topic}": text
            for name, part in reports.items()
            for topic, text in part.assumptions.items()
        },
        diagnostics=Diagnostics.combine([fit.diagnostics for fit in (runoff, growth, inflation)]).to_dict(),
        # The growth curve is there for contrast, so its warnings become notes.
        checks=[
            *(Message(t"{name}: {check}") for name, part in reports.items() for check in part.checks),
            *(f"Growth curve: {warning}" for warning in curve.warnings),
        ],
        findings=collect_findings({name: part.findings for name, part in reports.items()}),
        reading=[*reserves.reading, *health.reading],
        provenance=Provenance.record(
            (runoff.model, growth.model, inflation.model),
            paid.to_frame(),
            experience.to_frame(),
            seed=seed,
            engine=runoff.provenance.engine,
            versions=runoff.provenance.versions,
        ),
    )
    output_report(report, out=out, as_json=as_json)
    if out is None and not as_json:
        click.echo("\nFor the plots, run: claimcast demo --out demo.html", err=True)


def _compare_outcome(outcome: float, runoff: Any, growth: Any) -> str:
    from claimcast.report.table_format import format_amount

    def describe_forecast(fit: Any) -> str:
        lower, upper = fit.quantile(INTERVAL_PROBABILITIES, by="all")["reserve"]
        reserve = fit.grand_total()["reserve"][0]
        verb = "contains" if lower <= outcome <= upper else "misses"
        return (
            f"reserves {format_amount(reserve)}, and its 90% interval of {format_amount(lower)} to "
            f"{format_amount(upper)} {verb} that outcome."
        )

    return (
        f"{format_amount(outcome)}. The default model {describe_forecast(runoff)} "
        f"A growth curve {describe_forecast(growth)}"
    )


def _plot_outcome(outcome: float, runoff: Any, growth: Any) -> Any:
    import claimcast as cc
    from claimcast.report.style import INK

    ax = cc.compare_reserves({"Default model": runoff, "Growth curve": growth}).plot()
    ax.axvline(outcome, color=INK, linewidth=1.5)
    ax.annotate(" Paid later", (outcome, 0.95), xycoords=("data", "axes fraction"))
    return ax

"""The report of one or both count models."""

from collections.abc import Mapping, Sequence

import pandas as pd

from claimcast.core.findings import Failure, Finding
from claimcast.core.formatting import format_list
from claimcast.core.provenance import Provenance
from claimcast.excess import plots
from claimcast.excess.checks import (
    MAX_LATE_CHANGE,
    check_fit,
    compute_late_change,
    describe_late_change,
    describe_severity_trend,
)
from claimcast.excess.counts import COUNT_MODELS, SIGNIFICANCE_LEVEL
from claimcast.excess.fitted import FittedLayer
from claimcast.report.content import Plot, Report, Table
from claimcast.report.table_format import format_amount

_INTERVAL = 0.8
_PERCENT_COLUMNS = ("surcharge", "rmse", "lower", "upper", "raw_ratio", "change", "inflation", "growth")
_COUNT_ASSUMPTIONS = {
    "additive": "The new excess claims of each development year are independent and Poisson, in proportion "
    "to the volume. Fitted by maximum likelihood.",
    "multiplicative": "The first count is in proportion to the volume, and each development year multiplies "
    "it by a factor. The variance of the logarithms falls with the volume. Fitted by weighted least squares.",
}


def build_layer_report(
    layers: Sequence[FittedLayer],
    provenance: Provenance,
    failures: Mapping[str, Failure],
    what_if: pd.DataFrame | None,
    parameters: pd.DataFrame,
    counts: pd.DataFrame,
) -> Report:
    """Return the report of `layers`, which are fits to the same data. `failures` is by count model."""
    first_layer = layers[0]
    estimates = pd.concat(
        [layer.estimate_surcharge([first_layer.tariff_year], _INTERVAL) for layer in layers],
        ignore_index=True,
    )
    history = pd.concat([layer.build_history_table() for layer in layers], ignore_index=True)
    model_names = [name for name in COUNT_MODELS if name in failures or name in set(estimates["model"])]
    surcharge = pd.DataFrame({"model": model_names, "year": first_layer.tariff_year}).merge(
        estimates, how="left"
    )
    caption = f"Surcharge on the basic risk premium, its error (rmse), and an {_INTERVAL:.0%} interval"
    tables = {"surcharge": _build_table(surcharge, caption, brief=True)}
    assumptions = _describe_assumptions(layers)
    if what_if is not None:
        caption = (
            f"What if inflation sets the yearly growth of the counts after year {first_layer.data.years[-1]}"
        )
        tables["what_if"] = _build_table(what_if, caption, brief=True)
        assumptions["What-if"] = (
            "Large claims are Pareto, so that their number above the limit grows by (1 + inflation) to the "
            "power of the index. The severity ratio is held constant, which is prudent: if the mean excess "
            "claim is constant while basic claims inflate, the surcharge is lower by that inflation."
        )
    tables |= {
        "history": _build_table(history, "The raw ratio beside the fitted surcharge"),
        "development": _build_table(
            first_layer.build_development_table(), "Change in the counts at each development"
        ),
        "parameters": _build_table(parameters, "Parameters and their standard errors"),
        "counts": _build_table(counts, "Observed against fitted cumulative counts"),
    }
    findings = [
        Finding("excess-model-failed", t"The {name} model gives no answer. {failure.message}")
        for name, failure in failures.items()
    ]
    findings.extend(finding for layer in layers for finding in check_fit(layer))
    return Report(
        title="Surcharge for an excess layer",
        answer=_describe_surcharge(first_layer, estimates),
        tables=tables,
        provenance=provenance,
        plots={
            "surcharge": Plot(
                lambda: plots.plot_surcharge(layers, _INTERVAL), "The surcharge against the raw ratio"
            ),
            "frequency": Plot(
                lambda: plots.plot_frequency(layers, _INTERVAL), "Excess frequency and its forecast"
            ),
            "severity": Plot(
                lambda: plots.plot_severity(first_layer), "The severity ratio, which should show no trend"
            ),
            "counts": Plot(lambda: plots.plot_counts(layers), "Observed against fitted counts"),
        },
        assumptions=assumptions,
        diagnostics={"late_change": compute_late_change(first_layer)},
        checks=_describe_diagnostics(layers),
        findings=findings,
        reading=first_layer.data.reader_findings,
    )


def _build_table(frame: pd.DataFrame, caption: str, *, brief: bool = False) -> Table:
    return Table(frame, caption, tuple(name for name in _PERCENT_COLUMNS if name in frame), brief)


def _describe_surcharge(layer: FittedLayer, surcharge: pd.DataFrame) -> str:
    figures = " and ".join(
        f"{row.surcharge:.2%} (standard error {row.rmse:.2%}) by the {row.model} model"
        for row in surcharge.itertuples()
    )
    last_row = layer.build_history_table().iloc[-1]
    return (
        f"The surcharge on the basic risk premium for year {layer.tariff_year} is {figures}. "
        f"The raw ratio of year {last_row['year']}, which allows for neither late claims nor growth, "
        f"is {last_row['raw_ratio']:.2%}."
    )


def _describe_assumptions(layers: Sequence[FittedLayer]) -> dict[str, str]:
    settled_after = layers[0].settled_after
    return {
        "Surcharge": "The severity ratio times the share of claims that end above the limit, after Gisler, "
        "Hofmann and Schnieper (1986). It includes no loading for expenses or risk.",
        "Severity": "The mean amount above the limit is a constant multiple of the average basic claim.",
        "Growth": "The limit stays fixed, and the share of claims above it grows at a constant yearly rate.",
        "Settlement": f"Counts do not change after development year {settled_after}, counting from 0 "
        f"(the column labelled {layers[0].data.ages[settled_after]}).",
        **{f"{layer.name.capitalize()} counts": _COUNT_ASSUMPTIONS[layer.name] for layer in layers},
        "Error": "The estimation error, by the delta method. It covers neither model error nor the "
        "process variance of one year's claims.",
    }


def _describe_diagnostics(layers: Sequence[FittedLayer]) -> list[str]:
    first_layer = layers[0]
    severity, late_change = first_layer.severity, compute_late_change(first_layer)
    growths = " and ".join(f"{layer.counts.growth - 1:+.1%} ({layer.name})" for layer in layers)
    checks = [
        f"The yearly growth in the share of claims above the limit is {growths}.",
        f"The mean excess claim is {format_amount(severity.ratio)} times the average basic claim, "
        f"with a standard error of {format_amount(severity.variance**0.5)}.",
    ]
    if severity.drift_p_value >= SIGNIFICANCE_LEVEL:
        checks.append(f"{describe_severity_trend(first_layer)} The trend is not significant.")
    empty_years = first_layer.data.years[first_layer.data.get_column("excess_count") == 0]
    if empty_years.size:
        checks.append(
            f"There is no excess claim, and so no severity ratio, in year {format_list(empty_years)}."
        )
    if late_change is None:
        checks.append("No change after settlement can be measured, so the data cannot confirm that choice.")
    elif abs(late_change) <= MAX_LATE_CHANGE:
        checks.append(describe_late_change(first_layer, late_change))
    return checks + [check for layer in layers for check in layer.counts.checks]

"""The report of a repricing."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from claimcast.bayes.diagnostics import Diagnostics
from claimcast.containers.records import SEXES
from claimcast.core.findings import Finding
from claimcast.core.parameters import describe_parameters
from claimcast.core.provenance import Provenance
from claimcast.health.by_sex import merge_reports_by_sex, stack_by_sex
from claimcast.health.forecast.fit import build_report_with_held_out
from claimcast.health.repricing.mix import Component, Mix
from claimcast.report.content import Plot, Report, Table
from claimcast.report.result import build_report

MAX_EXCERPT_AGES = 7


def build_repricing_report(
    model: Any,
    mix: Mix,
    plot_price_basis: Callable[[], Any],
    provenance: Provenance,
    findings: Sequence[Finding],
) -> Report:
    """Return the report of the `Repricing` `model`, which includes those of its components."""
    components = mix.components
    report = merge_reports_by_sex({sex: _build_component_report(item) for sex, item in components.items()})
    tables = _build_tables(mix, report.tables["forecast"])
    diagnostics = Diagnostics.combine([component.fit.diagnostics for component in components.values()])
    return replace(
        report,
        title="Repricing",
        tables=tables | {name: table for name, table in report.tables.items() if name not in tables},
        plots={
            "price_basis": Plot(plot_price_basis, "The price basis by age, with 80% intervals"),
            **report.plots,
        },
        assumptions={**_describe_assumptions(model, mix), **report.assumptions},
        diagnostics={**diagnostics.to_dict(), **report.diagnostics},
        provenance=provenance,
        findings=findings,
    )


def _build_component_report(component: Component) -> Report:
    report = build_report_with_held_out(component.fit, component.experience)
    table = Table(component.experience.to_frame(), "Exposure and age-normalised claim by product and year")
    report = replace(report, tables={**report.tables, "experience": table})
    if component.error_structure is None:
        return report
    return report.merge(build_report(component.error_structure))


def _build_tables(mix: Mix, forecast: Table) -> dict[str, Table]:
    basis = mix.compute_price_basis()
    unit = f"per person in {basis['year'][0]}"
    tables = {
        "forecast": forecast,
        "portfolio": Table(
            mix.summarise_portfolio(None, 0.8),
            f"All products at their real ages, {unit} and in total",
            brief=True,
        ),
        "price_basis_excerpt": Table(_build_excerpt(basis), f"Expected claim {unit}, by age", brief=True),
        "price_basis": Table(basis, f"Claim {unit} by product and age, with 80% intervals"),
    }
    if mix.is_by_sex:
        tables["forecast"] = Table(mix.compute_forecast(), f"Unisex mix. {forecast.caption}", brief=True)
        tables["forecast_by_sex"] = replace(forecast, caption=f"By sex. {forecast.caption}", brief=False)
    if mix.female_shares:
        basis_by_sex = stack_by_sex({sex: mix.compute_price_basis(sex=sex) for sex in SEXES})
        shares = pd.DataFrame({"product": mix.products})
        shares["female_share"] = shares["product"].map(mix.female_shares)
        tables["price_basis_by_sex"] = Table(basis_by_sex, f"Claim {unit} by sex, product and age")
        tables["female_share"] = Table(
            shares, "The women's share in the unisex mix", percent=("female_share",)
        )
    tables["profile"] = Table(mix.build_profile_table(), "Age profile")
    return tables


def _describe_assumptions(model: Any, mix: Mix) -> dict[str, str]:
    source = "given, and the intervals take it as exact"
    if mix.has_estimated_profile:
        source = "estimated from the records, and the intervals by age include its error"
    assumptions = {
        "Price basis": (
            f"The age profile, scaled to age {model.reference_age}, times the forecast. The profile is "
            f"{source}. It has no loading for safety or expenses."
        ),
        "Age mix": (
            "The portfolio's total takes a product's planned exposure where there is one. Otherwise it takes "
            "a closed block: the latest insured, a year older each year, and nobody joins or leaves."
        ),
    }
    if mix.female_shares:
        dependence = "share their future shocks" if mix.has_shared_shocks else "are taken as independent"
        method = f"separately, and {dependence}" if mix.is_by_sex else "together"
        assumptions["Unisex mix"] = f"Women and men are fitted {method}. A product has one mix at every age."
    # The report of the inflation model describes `model`.
    parameter_lines = {
        subject: line for subject, line in describe_parameters(model).items() if subject != "Model"
    }
    return parameter_lines | assumptions


def _build_excerpt(basis: pd.DataFrame) -> pd.DataFrame:
    """Return the means with a column for every tenth age."""
    ages = sorted(set(basis["age"]))
    selected_ages = ([age for age in ages if age % 10 == 0 and age > 20] or ages)[:MAX_EXCERPT_AGES]
    wide = basis.pivot(index="product", columns="age", values="mean").loc[
        basis["product"].unique(), selected_ages
    ]
    return wide.rename(columns="age {}".format).rename_axis(columns=None).reset_index()

"""The findings and report sections that describe how a fit's draws were made."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from claimcast.bayes.custom_program import CUSTOM_FUNCTION_KEY
from claimcast.bayes.diagnostics import MAX_R_HAT, MIN_ESS, Diagnostics
from claimcast.bayes.model import SINGLE_PART, FitState
from claimcast.bayes.sampling import SamplerRun
from claimcast.core.arrays import Bools, Floats
from claimcast.core.findings import Finding, Location, Severity
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.report.content import Report

PRIOR_ONLY_NOTE = "These figures come from the prior alone: the data were not used to fit them."
APPROXIMATION_NOTE = (
    "The approximate method was used: the draws come from an approximation to the posterior, not from the "
    "sampler, so there are no convergence checks. Confirm a figure that you sign with the exact method."
)
MAX_RETRY_NOTES = 12
MAX_REPORTED_PARAMETERS = 5
MAX_SCORED_DIVERGENCES = 50
DIVERGENCE_Z_THRESHOLD = 3
GROUP_AXES = ("group", "company", "product")


class _ParameterScore(NamedTuple):
    score: float
    """How badly the parameter is sampled, on a scale whose limit is 1."""
    label: str
    group: str | None


def build_sampler_findings(state: FitState) -> Iterator[Finding]:
    yield from state.file_findings
    has_converged = all(run.diagnostics.converged for run in state.runs.values())
    for part, run in state.runs.items():
        location = Location(scope=() if part == SINGLE_PART else (part,))
        if not run.diagnostics.converged:
            failed_checks = "; ".join(run.diagnostics.list_failed_checks())
            yield Finding(
                "sampler-not-converged",
                t"The sampler did not converge: {failed_checks}.{_describe_worst_parameters(part, run)} "
                t"Check those data, or use more {Option('draws')}, a higher {Option('adapt_delta')}, or "
                t"tighter priors.",
                severity=Severity.ERROR,
                location=location,
            )
        elif has_converged and run.diagnostics.retries:
            yield Finding(
                "sampler-retried",
                "The sampler converged only after a retry with safer settings.",
                location=location,
            )
    if state.request.prior_only:
        yield Finding("prior-only", PRIOR_ONLY_NOTE, parameter="prior_only")
    if program := state.request.program:
        exception = " apart from the edited curve" if CUSTOM_FUNCTION_KEY in state.structure else ""
        yield Finding(
            "custom-program",
            f"The draws come from a custom program, {program.name}. Forecasts and checks still follow the "
            f"built-in equations{exception}, and the listed priors are those that the program received as "
            "data.",
            parameter="program",
        )


def add_sampler_sections(report: Report, state: FitState) -> Report:
    """Return `report` with the method, its settings and its diagnostics."""
    runs, request = state.runs, state.request
    diagnostics = Diagnostics.combine([run.diagnostics for run in runs.values()])
    if request.method == "approximate":
        assumptions = {
            "Sampler": f"None: {math.prod(request.shape):,} independent draws of an approximation."
        }
        checks = [APPROXIMATION_NOTE]
    else:
        settings = dict.fromkeys(
            f"{run.settings.chains} chains of {run.settings.warmup:,} warm-up iterations and "
            f"{run.settings.draws:,} draws, adapt_delta {run.settings.adapt_delta:g}"
            for run in runs.values()
        )
        assumptions = {"Sampler": f"NUTS: {'; '.join(settings)}."}
        notes = [
            f"{part}: {note}" if part else note for part, run in runs.items() for note in run.retry_notes
        ]
        checks = notes[:MAX_RETRY_NOTES]
        if diagnostics.converged:
            checks.insert(0, _describe_convergence(diagnostics))
    if request.program:
        assumptions["Program"] = (
            f"The custom program {request.program.name}, whose text is the fit's stan_code."
        )
    return replace(
        report,
        assumptions={**report.assumptions, **assumptions},
        diagnostics={**report.diagnostics, **diagnostics.to_dict(), "method": request.method},
        checks=(*checks, *report.checks),
    )


def _describe_convergence(diagnostics: Diagnostics) -> str:
    min_ess = min(diagnostics.ess_bulk, diagnostics.ess_tail)
    return (
        f"The sampler converged: no divergences, the chains agree (R-hat at most {diagnostics.r_hat:.3f}), "
        f"and every parameter has at least {min_ess:,.0f} effective draws."
    )


def _describe_worst_parameters(part: str, run: SamplerRun) -> str:
    """Return a sentence on the parameters that mix worst or are extreme in divergences, and their groups."""
    scores = sorted(_score_parameters(part, run), key=lambda entry: (entry.score, entry.label), reverse=True)
    worst = [entry for entry in scores if entry.score > 1] or scores[:2]
    if not worst:
        return ""
    text = (
        f" The worst parameters are {format_list([entry.label for entry in worst], MAX_REPORTED_PARAMETERS)}"
    )
    group_counts = Counter(entry.group for entry in worst if entry.group is not None)
    if len(group_counts) > 1:
        groups = [group for group, _ in group_counts.most_common()]
        text += f", mostly in the data of {format_list(groups, MAX_REPORTED_PARAMETERS)}"
    return f"{text}."


def _score_parameters(part: str, run: SamplerRun) -> Iterator[_ParameterScore]:
    posterior, is_divergent = run.posterior, run.stats["diverging"].astype(bool)
    for name, variable in posterior.variables.items():
        r_hat, ess_bulk, ess_tail = run.convergence[name].T
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = np.fmax((r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / np.minimum(ess_bulk, ess_tail))
        if is_divergent.any():
            z_scores = _compute_divergence_z_scores(posterior.get_element_draws(name), is_divergent)
            scores = np.maximum(scores, z_scores / DIVERGENCE_Z_THRESHOLD)
        group_axis = next((index for index, dim in enumerate(variable.dims) if dim in GROUP_AXES), None)
        elements = zip(
            scores, posterior.format_labels(name, part), posterior.list_coordinates(name), strict=True
        )
        for score, label, coordinates in elements:
            if not np.isnan(score):
                group = None if group_axis is None else str(coordinates[group_axis])
                yield _ParameterScore(float(score), label, group)


def _compute_divergence_z_scores(draws: Floats, is_divergent: Bools) -> Floats:
    """Return how extreme each element is in the divergent draws.

    The mean rank of n random draws, as a fraction, has the mean 1/2 and the variance 1 / (12 n).
    """
    stride = 1 + is_divergent.sum() // MAX_SCORED_DIVERGENCES
    divergent_draws = draws[:, is_divergent][:, ::stride].T
    mean_rank = np.mean(
        [(draws < values[:, None, None]).mean(axis=(1, 2)) for values in divergent_draws], axis=0
    )
    return np.abs(mean_rank - 0.5) * np.sqrt(12 * len(divergent_draws))

"""A rolling backtest: fit each model to each window of years, and score it on a later year."""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from claimcast.bayes.model import get_provenance_engine
from claimcast.containers.experience import Experience
from claimcast.core.errors import FitError, InputError
from claimcast.core.findings import Failure
from claimcast.core.messages import Option
from claimcast.core.provenance import Provenance
from claimcast.core.seeds import create_generator, derive_seed, resolve_seed
from claimcast.core.validation import check_integer
from claimcast.evaluation.folds import run_folds
from claimcast.evaluation.naming import name_models
from claimcast.evaluation.splits import build_rolling_splits
from claimcast.health.backtest.result import TOTAL, FailedFold, InflationBacktest, classify_sizes
from claimcast.health.classical.fit import build_quantile_draws
from claimcast.health.classical.lines import PooledGLS, SeparateLines
from claimcast.health.classical.rusam import Rusam
from claimcast.health.inflation.model import ProductInflation
from claimcast.health.trend.model import MedicalTrend
from claimcast.inputs.health.experience import as_experience
from claimcast.stats.scoring import compute_sample_crps

StanModel = ProductInflation | MedicalTrend
Model = StanModel | SeparateLines | PooledGLS | Rusam

MIN_EXPANDING_WINDOW = 3
MAX_HORIZON = 10


class _Fold(NamedTuple):
    portfolio: str
    last_year: int
    target_year: int
    training_data: Experience
    targets: pd.DataFrame
    """By product: the `observed` claim, the last known `exposure`, and the mean known claim as `scale`."""
    absent_products: set[str]
    """The portfolio's products that have no claim in the window."""


def backtest_inflation(
    data: Any,
    models: Model | Iterable[Model] | Mapping[str, Model] | None = None,
    *,
    window: int | None = 5,
    horizon: int = 2,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **sampler: Any,
) -> InflationBacktest:
    """Fit inflation models to every window of years, and score their forecasts on the claims that followed.

    A model sees nothing after its window, not even the exposure.

    Args:
        data: Claims by product and period, or a dict of several such portfolios by name.
        models: Inflation models, Bayesian or classical, in a list or by name. The first is the baseline. By
            default `ProductInflation()`, if all claims are yearly, and `MedicalTrend()`.
        window: The years in a window, by default 5. None takes all earlier years, from three on.
        horizon: How many years after a window the forecast is for. By default 2, the pricing year.
        seed: By default one is drawn and recorded.
        executor: Runs the fits in parallel, with the same results.
        progress: Show a bar for a long backtest.
        **sampler: Passed to each Bayesian `fit`, such as `draws`.

    Example:
        >>> claims = cc.example_path("nine_products_simulated")
        >>> cc.backtest_inflation(claims, [cc.ProductInflation(), cc.Rusam()], window=3, seed=1).scores()
    """
    if window is not None:
        check_integer(Option("window"), window, at_least=2)
    check_integer(Option("horizon"), horizon, at_least=1, at_most=MAX_HORIZON)
    sources = data if isinstance(data, Mapping) else {"all": data}
    portfolios = {str(name): as_experience(source) for name, source in sources.items()}
    if models is None:
        is_yearly = all(experience.per_year == 1 for experience in portfolios.values())
        models = [ProductInflation(), MedicalTrend()] if is_yearly else [MedicalTrend()]
    named_models = name_models(
        models,
        is_supported=lambda model: isinstance(model, Model),
        description="one of ProductInflation(), MedicalTrend(), SeparateLines(), PooledGLS() and Rusam()",
    )
    folds = [
        fold
        for name, experience in portfolios.items()
        for fold in _build_folds(name, experience, window, horizon)
    ]
    if not folds:
        raise InputError(
            t"A backtest needs {(window or MIN_EXPANDING_WINDOW) + horizon} years of claims: a window to "
            t"fit, and the years up to the forecast. Give a smaller {Option('window')} or "
            t"{Option('horizon')}."
        )
    seed = resolve_seed(seed)
    results = run_folds(
        partial(_score_fold, seed, sampler),
        named_models,
        folds,
        description="Backtest",
        executor=executor,
        progress=progress,
    )
    tables, failures = [], []
    for index, fold in enumerate(folds):
        for name in named_models:
            result = results[name][index]
            if isinstance(result, Failure):
                failures.append(FailedFold(name, fold.portfolio, fold.last_year, result))
            else:
                result.insert(0, "model", name)
                tables.append(result)
    if not tables:
        raise FitError(t"No model could be fitted. {failures[0].failure.message}")
    all_data = pd.concat([experience.to_frame() for experience in portfolios.values()])
    has_stan_model = any(isinstance(model, StanModel) for model in named_models.values())
    engine = get_provenance_engine(sampler) if has_stan_model else "numpy"
    return InflationBacktest(
        pd.concat(tables, ignore_index=True),
        failures,
        len(folds),
        Provenance.record(named_models, all_data, seed=seed, engine=engine),
        [finding for experience in portfolios.values() for finding in experience.findings],
    )


def _build_folds(portfolio: str, data: Experience, window: int | None, horizon: int) -> Iterator[_Fold]:
    """Yield the folds whose last year and target year each have a product with all its periods."""
    rows = data.to_frame().dropna()
    by_year = rows.assign(claims=rows["claim"] * rows["exposure"]).groupby(["year", "product"], sort=False)
    totals = by_year[["claims", "exposure"]].sum()[by_year.size() == data.per_year]
    yearly_claims = (totals["claims"] / totals["exposure"]).rename("observed")
    complete_years = set(totals.index.get_level_values("year"))
    splits = build_rolling_splits(
        int(rows["year"].min()),
        data.last_year,
        window=window or MIN_EXPANDING_WINDOW,
        horizon=horizon,
        expanding=window is None,
    )
    for split in splits:
        if not {split.last, split.target} <= complete_years:
            continue
        training_rows = rows[rows["year"].between(split.first, split.last)]
        products = training_rows.groupby("product", sort=False)
        targets = pd.DataFrame({"exposure": products["exposure"].last(), "scale": products["claim"].mean()})
        targets = targets.join(yearly_claims.xs(split.target), how="inner").query("scale > 0")
        if len(targets):
            absent_products = set(data.products) - set(training_rows["product"])
            training_data = Experience.from_frame(training_rows)
            yield _Fold(portfolio, split.last, split.target, training_data, targets, absent_products)


def _draw_forecasts(seed: int, sampler: Mapping[str, Any], model: Model, fold: _Fold) -> tuple[Any, bool]:
    """Return a table of draws with a column for each product, and whether the fit converged."""
    seed = derive_seed(seed, fold.portfolio, fold.last_year)
    if isinstance(model, MedicalTrend):
        benefit_changes = {
            product: changes
            for product, changes in (model.benefit_changes or {}).items()
            if product not in fold.absent_products
        }
        model = replace(model, benefit_changes=benefit_changes, new_levels=None)
    if isinstance(model, StanModel):
        fit = model.fit(fold.training_data, seed=seed, progress=False, **{"pointwise": False, **sampler})
        return fit.forecast_draws(fold.target_year).isel(year=0).to_pandas(), fit.converged
    rng = create_generator(seed, "classical")
    return build_quantile_draws(model.fit(fold.training_data), fold.target_year, rng), True


def _score_fold(seed: int, sampler: Mapping[str, Any], model: Model, fold: _Fold) -> pd.DataFrame:
    """Return a row for each product, and one for their total."""
    product_draws, converged = _draw_forecasts(seed, sampler, model, fold)
    targets = fold.targets[fold.targets.index.isin(product_draws.columns)]
    table = targets.assign(size=classify_sizes(targets["exposure"])).rename_axis("product").reset_index()
    draws = np.asarray(product_draws[targets.index], dtype=float)
    if len(targets) == len(fold.targets):  # a total of fewer products is not comparable between models
        weights = (targets["exposure"] / targets["exposure"].sum()).to_numpy()
        total = {"product": TOTAL, "size": TOTAL, "exposure": targets["exposure"].sum()}
        table.loc[len(table)] = total | {
            column: targets[column] @ weights for column in ("scale", "observed")
        }
        draws = np.column_stack([draws, draws @ weights])
    observed = table["observed"].to_numpy(float)
    has_distribution = np.ptp(draws, axis=0) > 0
    return pd.DataFrame(
        {
            "portfolio": fold.portfolio,
            "last_year": fold.last_year,
            "year": fold.target_year,
            **table[["product", "size", "exposure", "observed"]],
            "mean": draws.mean(axis=0),
            "error": (draws.mean(axis=0) - observed) / table["scale"],
            "percentile": np.where(has_distribution, (draws < observed).mean(axis=0), np.nan),
            "crps": compute_sample_crps(np.sort(draws, axis=0), observed) / table["scale"],
            "converged": converged,
        }
    )

"""From health records to a price basis by product and age."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from claimcast.containers.records import SEXES
from claimcast.core.errors import InputError
from claimcast.core.findings import suppress_warnings
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.core.parameters import Parameterized, get_parameters, parameter
from claimcast.core.provenance import hash_frames
from claimcast.core.seeds import derive_seed, resolve_seed
from claimcast.core.value_types import Boolean, InvalidValueError, Number, OneOf, ValueType
from claimcast.health.by_sex import BOTH_SEXES, label_errors
from claimcast.health.error_structure.model import ErrorStructure, fit_error_structure, select_persons
from claimcast.health.inflation.model import ProductInflation
from claimcast.health.normalisation import AdjustedRecords, compute_female_shares
from claimcast.health.parameters import (
    ByProduct,
    declare_cap,
    declare_drop,
    declare_profile_from,
    declare_reference_age,
    declare_replicates,
    declare_skip_years,
    declare_smoothing,
    require_defaults,
)
from claimcast.health.profile_error import estimate_profile_variance
from claimcast.health.profiles import (
    DEFAULT_SMOOTHING,
    UNISEX_COLUMN,
    ProfileEstimator,
    select_sex_profile,
    to_profile_frame,
)
from claimcast.health.repricing.fit import RepricingFit
from claimcast.health.repricing.mix import Component, Mix
from claimcast.health.trend.model import MedicalTrend
from claimcast.inputs.health.records import as_records

InflationModel = ProductInflation | MedicalTrend
ESTIMATED_PARAMETERS = ("correlation", "rho", "lam", "iota")
"""The parameters of an inflation model that `error_structure` replaces."""
_SHARE = Number(at_least=0, at_most=1, is_fraction=True)


class _InflationModels(ValueType):
    """One inflation model, or one for each sex."""

    @property
    def metavar(self) -> str:
        return "MODEL"

    def describe(self) -> str:
        return "a ProductInflation or a MedicalTrend, or a dict of them with the keys 'female' and 'male'"

    def has_type(self, value: Any) -> bool:
        if isinstance(value, Mapping):
            return set(value) == set(SEXES) and all(
                isinstance(model, InflationModel) for model in value.values()
            )
        return isinstance(value, InflationModel)

    def parse_item(self, text: str) -> Any:
        raise InvalidValueError(text, self.describe())


@dataclass(frozen=True)
class Repricing(Parameterized):
    """Normalise records for age, forecast each product, and convert the forecast to claims by age.

    Example:
        >>> records = cc.example_path("health_records_simulated")
        >>> cc.Repricing(cap=50_000).fit(records, seed=1).price_basis()
    """

    model: InflationModel | Mapping[str, InflationModel] = parameter(
        _InflationModels(),
        "The inflation model. With `by_sex`, each sex may have another.",
        default=MedicalTrend(),
        default_text="MedicalTrend()",
        flag=False,
    )
    _: KW_ONLY
    by_sex: bool = parameter(Boolean(), "Fit women and men separately, and mix their prices.", default=False)
    female_share: float | Mapping[str, float] | None = parameter(
        OneOf(_SHARE, ByProduct(_SHARE)),
        "The women's share in the unisex mix, for all products or by product.",
        default=None,
        default_text="each product's share of the exposure in its last year",
    )
    error_structure: bool = parameter(
        Boolean(), "Estimate rho, lam and iota from records by person.", default=False
    )
    replicates: int = declare_replicates()
    drop: Iterable[object] = declare_drop()
    cap: float | None = declare_cap()
    skip_years: int = declare_skip_years()
    profile_from: str = declare_profile_from("pooled")
    smoothing: float | None = declare_smoothing(DEFAULT_SMOOTHING)
    reference_age: int = declare_reference_age()

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.model, Mapping) and not self.by_sex:
            raise InputError(t"A model for each sex needs {Option('by_sex', True)}.")
        option = Option("error_structure", True)
        if self.error_structure:
            for model in self._models_by_sex.values():
                names = [name for name in ESTIMATED_PARAMETERS if name in get_parameters(model)]
                require_defaults(model, t"with {option}, which estimates rho, lam and iota", *names)
        else:
            require_defaults(self, t"without {option}", "replicates", "drop")

    def fit(
        self,
        records: Any,
        profile: Any = None,
        *,
        as_of: int | None = None,
        seed: int | None = None,
        executor: Executor | None = None,
        progress: bool = True,
        **sampler: Any,
    ) -> RepricingFit:
        """Fit records by person or by age.

        Args:
            records: `Records`, a file or a DataFrame.
            profile: The age profile: a file, a Series or a DataFrame. By default one is estimated.
            as_of: The last year whose claims are used. By default all are.
            seed: By default one is drawn and recorded.
            executor: Runs the work in parallel, with the same results. By default none.
            progress: Whether to show a progress bar for long work. By default True.
            **sampler: Passed to the inflation model's `fit`, such as `draws`.
        """
        records, seed, profile_frame = as_records(records), resolve_seed(seed), to_profile_frame(profile)
        if profile_frame is not None:
            require_defaults(self, "where a profile is given", "profile_from", "smoothing")
        adjusted = AdjustedRecords.from_records(records, skip_years=self.skip_years, as_of=as_of)
        female_shares = self._resolve_female_shares(adjusted, profile_frame)
        persons = select_persons(self._error_model, adjusted) if self.error_structure else None
        components = {}
        for sex, model in self._models_by_sex.items():
            sex_records, sex_persons, sex_profile, sex_seed = adjusted, persons, profile_frame, seed
            if self.by_sex:
                sex_records, sex_seed = adjusted.select_sex(sex), derive_seed(seed, sex)
                sex_persons = None if persons is None else persons.select_sex(sex)
                sex_profile = None if profile_frame is None else select_sex_profile(profile_frame, sex)
            with suppress_warnings(), label_errors(sex):
                components[sex] = self._fit_component(
                    model, sex_records, sex_persons, sex_profile, sex_seed, executor, progress, sampler
                )
        hashed_frames = (
            [adjusted.rows] if profile_frame is None else [adjusted.rows, profile_frame.reset_index()]
        )
        provenance = replace(
            components[sex].fit.provenance, model=repr(self), seed=seed, data_hash=hash_frames(*hashed_frames)
        )
        mix = Mix(components, female_shares, has_estimated_profile=profile_frame is None)
        refit = partial(self.fit, records, profile, seed=seed, **sampler)
        return RepricingFit(self, mix, provenance, refit, records.findings)

    @property
    def _models_by_sex(self) -> dict[str, InflationModel]:
        if isinstance(self.model, Mapping):
            return {sex: self.model[sex] for sex in SEXES}
        return dict.fromkeys(SEXES if self.by_sex else [BOTH_SEXES], self.model)

    @property
    def _error_model(self) -> ErrorStructure:
        return ErrorStructure(**{name: getattr(self, name) for name in get_parameters(ErrorStructure)})

    def _fit_component(
        self,
        model: InflationModel,
        records: AdjustedRecords,
        persons: AdjustedRecords | None,
        profile: pd.DataFrame | None,
        seed: int,
        executor: Executor | None,
        progress: bool,
        sampler: Mapping[str, Any],
    ) -> Component:
        """Fit `model` to `records`, with the error structure of `persons` if those are given."""
        estimator = ProfileEstimator(self.profile_from, self.smoothing)
        capped = records.apply_cap(self.cap)
        normalised = capped.normalise_ages(profile, reference_age=self.reference_age, estimator=estimator)
        experience, errors = normalised.to_experience(), None
        if persons is not None:
            errors = fit_error_structure(
                self._error_model, persons, normalised.profile, seed, executor, progress
            )
            model = errors.to_model(model)
        observed = (
            experience.as_of(records.last_year) if experience.last_year > records.last_year else experience
        )
        fit = model.fit(observed, seed=seed, progress=progress, **sampler)
        profile_variance = None
        if profile is None:
            profile_variance = estimate_profile_variance(capped.mask_held_out_claims(), estimator)
        return Component(
            fit,
            experience,
            normalised.sum_exposure_by_age(),
            normalised.profile,
            profile_variance,
            errors,
            normalised.warnings,
        )

    def _resolve_female_shares(
        self, records: AdjustedRecords, profile: pd.DataFrame | None
    ) -> dict[str, float]:
        """Return the women's share by product, or nothing if the price does not depend on sex."""
        option = Option("by_sex", True)
        if not self.by_sex and (profile is None or UNISEX_COLUMN in profile):
            require_defaults(self, t"without {option} or a profile for each sex", "female_share")
            return {}
        records.require_sex(option if self.by_sex else "A profile with a column for each sex")
        observed = compute_female_shares(records.rows, records.last_year).to_dict()
        if self.female_share is None:
            return observed
        if not isinstance(self.female_share, Mapping):
            return dict.fromkeys(observed, self.female_share)
        if unknown := set(self.female_share) - set(records.rows["product"].unique()):
            raise InputError(
                t"{Option('female_share')} names {format_list(sorted(unknown))}. "
                t"The products: {format_list(observed)}."
            )
        return {product: float(self.female_share.get(product, share)) for product, share in observed.items()}

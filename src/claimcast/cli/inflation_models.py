"""The models of `claimcast inflation`, built from its flags."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from claimcast.cli.parameter_options import Arguments, check_arguments_apply, parse_arguments
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.messages import Option
from claimcast.core.parameters import get_parameters

if TYPE_CHECKING:
    from claimcast.containers.experience import Experience
    from claimcast.health.repricing.model import InflationModel

PRODUCT_INFLATION, MEDICAL_TREND = MODEL_NAMES = ("product-inflation", "medical-trend")
RECORDS = "for records"
"""The name of `Repricing` in the help. It wraps either model if the file holds records."""
_PRESET_SUFFIXES = {"female": "women", "male": "men"}
_MAX_PATH_LENGTH = 200  # a longer list of index values would make `exists` raise an OSError


def load_models() -> dict[str, type]:
    from claimcast.health.inflation.model import ProductInflation
    from claimcast.health.repricing.model import Repricing
    from claimcast.health.trend.model import MedicalTrend

    return {PRODUCT_INFLATION: ProductInflation, MEDICAL_TREND: MedicalTrend, RECORDS: Repricing}


def get_index_path(arguments: Arguments) -> Path | None:
    """Return the argument of `--index` if it names a file and not `YEAR=VALUE,...`."""
    match arguments.get("index"):
        case [text] if "=" not in text or Path(text[:_MAX_PATH_LENGTH]).exists():
            return Path(text)
    return None


def parse_record_arguments(arguments: Arguments) -> dict[str, Any]:
    """Return the keyword arguments of `Repricing`."""
    return parse_arguments(RECORDS, load_models()[RECORDS], arguments)


def select_default_model(arguments: Arguments) -> str:
    """Return the name of `MedicalTrend`, unless `arguments` has a parameter of `ProductInflation` alone."""
    models = load_models()
    exclusive_names = get_parameters(models[PRODUCT_INFLATION]).keys() - get_parameters(models[MEDICAL_TREND])
    return MEDICAL_TREND if exclusive_names.isdisjoint(arguments) else PRODUCT_INFLATION


def build_model(
    model_name: str, arguments: Arguments, correlation: str | None
) -> InflationModel | dict[str, InflationModel]:
    """Return the inflation model, or one for each sex if `correlation` names a cover without a sex."""
    from claimcast.health.correlation import CORRELATION_PRESETS
    from claimcast.inputs.index import read_index

    models = load_models()
    record_parameters = get_parameters(models.pop(RECORDS))
    model_arguments = {name: texts for name, texts in arguments.items() if name not in record_parameters}
    check_arguments_apply(models, [model_name], model_arguments)
    keywords: dict[str, Any] = {}
    if index_path := get_index_path(arguments):
        del model_arguments["index"]
        keywords["index"] = read_index(index_path)
    keywords |= parse_arguments(model_name, models[model_name], model_arguments)
    if correlation is None:
        return models[model_name](**keywords)

    option = Option("correlation")
    if keywords.keys() & {"rho", "lam"}:
        raise InputError(t"The preset of {option} sets rho and lam. Give either the preset, or them.")
    if correlation in CORRELATION_PRESETS:
        return _build_with_preset(model_name, keywords, correlation)
    presets = {sex: f"{correlation}-{suffix}" for sex, suffix in _PRESET_SUFFIXES.items()}
    if presets["female"] not in CORRELATION_PRESETS:
        raise InputError(t"{option} is {correlation!r}. Give one of: {format_list(CORRELATION_PRESETS)}.")
    if "by_sex" not in arguments:
        raise InputError(
            t"Give {option} {' or '.join(presets.values())}. A cover alone needs {Option('by_sex', True)}."
        )
    return {sex: _build_with_preset(model_name, keywords, preset) for sex, preset in presets.items()}


def build_backtest_models(model: InflationModel, data: Experience) -> dict[str, Any]:
    """Return `model`, followed by the default form of each other model that takes `data`."""
    from claimcast.health.classical.lines import PooledGLS, SeparateLines
    from claimcast.health.classical.rusam import Rusam
    from claimcast.health.inflation.model import ProductInflation
    from claimcast.health.trend.model import MedicalTrend

    defaults: dict[str, Any] = {MEDICAL_TREND: MedicalTrend()}
    if data.per_year == 1:
        defaults |= {
            PRODUCT_INFLATION: ProductInflation(),
            "separate lines": SeparateLines(),
            "pooled GLS": PooledGLS(),
            "Rusam": Rusam(),
        }
    name = next((name for name, default in defaults.items() if default == model), "your model")
    return {name: model} | defaults


def _build_with_preset(model_name: str, keywords: Mapping[str, Any], preset: str) -> InflationModel:
    from claimcast.health.correlation import CORRELATION_PRESETS

    rho, lam = CORRELATION_PRESETS[preset]
    correlation = {"correlation": preset} if model_name == PRODUCT_INFLATION else {"rho": rho, "lam": lam}
    return load_models()[model_name](**keywords, **correlation)

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from claimcast import InputError, LogNormal, Normal
from claimcast.bayes.value_types import YEARLY_RATE, PriorOf, UncertainNumber
from claimcast.cli.parameter_options import build_options, parse_arguments
from claimcast.core.parameters import Parameterized, describe_parameters, get_parameters, parameter
from claimcast.core.value_types import (
    Boolean,
    ByLabel,
    Choice,
    Integer,
    Label,
    ListOf,
    MappingOf,
    Number,
    OneOf,
    Pair,
)


@dataclass(frozen=True, kw_only=True)
class Base(Parameterized):
    use_premium: bool = parameter(Boolean(), "Use premium.", default=True, flag="--ignore-premium")


@dataclass(frozen=True, kw_only=True)
class Model(Base):
    """A model.

    Example:
        >>> Model()
    """

    decay: float = parameter(Number(above=0, at_most=1), "The weight.", default=1, label="Weight decay")
    diagonals: int | None = parameter(Integer(at_least=1), "A count.", default=None, default_text="all")
    tail: object = parameter(
        ByLabel("group", OneOf(UncertainNumber(at_least=1), Choice("curve"))), "A tail.", default=None
    )
    to_age: object = parameter(Number(above=0, at_most=math.inf), "An age.", default=None, requires=("tail",))
    ratio: object = parameter(
        ByLabel("group", ByLabel("origin", UncertainNumber())), "A ratio.", default=None
    )
    factors: object = parameter(MappingOf("age", Number(above=0)), "Factors.", default={})
    exclude: object = parameter(ListOf(Pair(Label("origin"), Label("age"))), "Cells.", default=())
    rate: object = parameter(YEARLY_RATE, "A rate.", default=None)
    prior: object = parameter(PriorOf(LogNormal), "A prior.", default=LogNormal(0, 1), flag=False)


@pytest.mark.parametrize(
    "keywords",
    [
        {"decay": 0},
        {"decay": True},
        {"decay": "0.5"},
        {"decay": math.nan},
        {"decay": None},
        {"diagonals": 1.5},
        {"tail": "other"},
        {"tail": {"Motor": 0.9}},
        {"tail": math.inf},
        {"tail": 10**400},
        {"rate": Normal(0.03, 1)},
        {"exclude": [2019, 12]},
        {"factors": [1.5]},
        {"prior": Normal(0, 1)},
        {"use_premium": "no"},
        {"to_age": 20},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_invalid_value_raises_an_error_that_names_the_parameter(keywords):
    with pytest.raises(InputError) as raised:
        Model(**keywords)
    assert raised.value.message.options[0].name in keywords


def test_values_are_normalized():
    model = Model(
        factors=pd.Series([1.5], index=[12.0]), exclude=[[np.int64(2019), 12]], decay=np.float32(0.5)
    )
    assert repr(model) == repr(Model(factors={12: 1.5}, exclude=((2019, 12),), decay=0.5))
    assert hash(model) == hash(replace(model))


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("decay", ["50%"], 0.5),
        ("tail", ["1.05~0.02"], Normal(1.05, 0.02)),
        ("tail", ["007=1.7,7=curve", "A:B=1.1"], {"007": 1.7, 7: "curve", "A:B": 1.1}),
        ("ratio", ["007=0.7"], {"007": 0.7}),
        ("ratio", ["Motor:2022=0.7,2023=0.8", "Fire=0.6"], {"Motor": {2022: 0.7, 2023: 0.8}, "Fire": 0.6}),
        ("factors", ["12=1.8,1.5=1.1"], {12: 1.8, 1.5: 1.1}),
        ("exclude", ["2019:12", "2020Q1:3"], ((2019, 12), ("2020Q1", 3))),
        ("prior", ["lognormal(0, 0.4)"], LogNormal(0, 0.4)),
    ],
)
def test_command_line_arguments_are_parsed(name, arguments, expected):
    assert get_parameters(Model)[name].parse(arguments) == expected


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("decay", ["0,5"]), ("decay", ["0.5", "0.6"]), ("factors", ["12=1,5"]), ("factors", ["12=1", "12=2"])],
)
def test_ambiguous_arguments_are_rejected(name, arguments):
    with pytest.raises(InputError) as raised:
        get_parameters(Model)[name].parse(arguments)
    assert raised.value.message.options[0].name == name


def test_docstring_lists_inherited_parameters_and_defaults():
    arguments = " ".join(Model.__doc__.partition("Args:")[2].partition("Example:")[0].split())
    assert all(f"{name}: " in arguments for name in Model.__dataclass_fields__ if not name.startswith("_"))
    assert "at least 1. Default: all." in arguments


def test_flags_are_derived_from_the_declarations():
    flags = [option.opts[0] for option in build_options({"model": Model})]
    assert {"--to-age", "--ignore-premium"} <= set(flags)
    assert "--prior" not in flags
    assert parse_arguments("model", Model, {"use_premium": (), "diagonals": ["3"]}) == {
        "use_premium": False,
        "diagonals": 3,
    }


def test_report_lists_labelled_and_changed_parameters():
    assert list(describe_parameters(Model())) == ["Weight decay"]
    assert describe_parameters(Model(rate=0.04))["Rate"].startswith("4%")

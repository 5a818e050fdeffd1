"""Validation and command-line parsing of the run-off and paid-incurred models' parameters."""

import pytest

import claimcast as cc
from claimcast.core.parameters import get_parameters


@pytest.mark.parametrize("model", [cc.Runoff, cc.PaidIncurred])
@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("tail", ["1.05"], 1.05),
        ("tail", ["curve"], "curve"),
        ("tail", ["Motor=1.05~0.02", "Fire=curve"], {"Motor": cc.Normal(1.05, 0.02), "Fire": "curve"}),
        ("tail", ["007=1.1"], {"007": 1.1}),
        ("to_age", ["Motor=20"], {"Motor": 20}),
        ("loss_ratio", ["75%~5%"], cc.Normal(0.75, 0.05)),
        ("loss_ratio", ["2023Q4=0.8"], {"2023Q4": 0.8}),
        ("loss_ratio", ["a:2022=0.7,2023=0.8,b:2023=0.9"], {"a": {2022: 0.7, 2023: 0.8}, "b": {2023: 0.9}}),
        ("loss_ratio", ["a:2022=0.7", "2023=0.8"], {"a": {2022: 0.7}, 2023: 0.8}),
        ("loss_ratio", ["a:2022=0.7,b=0.8"], {"a": {2022: 0.7}, "b": 0.8}),
        ("benchmark_factors", ["2.1,1.3", "1.1"], (2.1, 1.3, 1.1)),
        ("benchmark_factors", ["2.1"], (2.1,)),
        ("benchmark_factors", ["12=2.1,24=1.3"], {12: 2.1, 24: 1.3}),
        ("benchmark_factors", ["Motor:12=2.1,24=1.3"], {"Motor": {12: 2.1, 24: 1.3}}),
        ("benchmark_shares", ["40%,0.9"], (0.4, 0.9)),
        ("benchmark_strength", ["Motor=3"], {"Motor": 3}),
        ("inflation_index", ["2022=100,2023=106"], {2022: 100, 2023: 106}),
        ("inflation_index", ["Motor:2022=100,2023=106"], {"Motor": {2022: 100, 2023: 106}}),
        ("future_inflation", ["4%~1%"], cc.Normal(0.04, 0.01)),
        ("extra_inflation", ["Motor=-0.01"], {"Motor": -0.01}),
        ("one_off", ["2023,2019:3"], (2023, (2019, 3))),
        (
            "one_off",
            ["Motor=2019:3", "Motor=2023Q1,Fire=2020"],
            {"Motor": ((2019, 3), "2023Q1"), "Fire": (2020,)},
        ),
        ("market_calendar_sd", ["2%"], 0.02),
    ],
)
def test_arguments_are_parsed(model, name, arguments, expected):
    assert get_parameters(model)[name].parse(arguments) == expected


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("tail", ["case"]),
        ("tail", ["1,05"]),
        ("tail", ["a=1.1,a=1.2"]),
        ("benchmark_factors", ["2.1~0.1"]),
        ("one_off", ["Motor=2023,2022"]),
        ("one_off", ["2019:3:4"]),
    ],
)
def test_invalid_arguments_name_the_parameter(name, arguments):
    with pytest.raises(cc.InputError) as raised:
        get_parameters(cc.Runoff)[name].parse(arguments)
    assert raised.value.message.options[0].name == name


def test_inflation_index_is_read_from_a_file(tmp_path):
    path = tmp_path / "base=2022.csv"
    path.write_text("year,index\n2022,100\n2023,106\n")
    assert get_parameters(cc.Runoff)["inflation_index"].parse([str(path)]) == {2022: 100, 2023: 106}


def test_use_premium_has_its_documented_flag():
    assert get_parameters(cc.PaidIncurred)["use_premium"].flag == "--ignore-premium"


@pytest.mark.parametrize("model", [cc.Runoff, cc.PaidIncurred])
@pytest.mark.parametrize(
    ("arguments", "expected_options"),
    [
        ({"to_age": 20, "tail": None}, ["to_age", "tail"]),
        ({"benchmark_strength": 3}, ["benchmark_strength", "benchmark_factors", "benchmark_shares"]),
        ({"future_inflation": 0.03}, ["future_inflation", "inflation_index", "extra_inflation"]),
        ({"inflation_index": {2023: 100}}, ["inflation_index", "future_inflation"]),
        ({"tail": 0.98}, ["tail"]),
        ({"tail": "exponential"}, ["tail"]),
        ({"tail": cc.Normal(1.01, 0.5)}, ["tail"]),
        ({"loss_ratio": {2023: -1}}, ["loss_ratio"]),
        ({"benchmark_factors": [1.5, 0.9]}, ["benchmark_factors"]),
        ({"benchmark_shares": [0.5, 0.3, 0.2]}, ["benchmark_shares"]),
        ({"extra_inflation": 5}, ["extra_inflation"]),
        ({"late_drift_sd": 0}, ["late_drift_sd"]),
        ({"alone": "yes"}, ["alone"]),
        ({"noise_prior": cc.Normal(0, 1)}, ["noise_prior"]),
        ({"nil_power": -1}, ["nil_power"]),
    ],
    ids=str,
)
def test_invalid_values_name_the_parameters(model, arguments, expected_options):
    with pytest.raises(cc.InputError) as raised:
        model(**arguments)
    assert [option.name for option in raised.value.message.options] == expected_options


def test_default_case_tail_accepts_an_end_age():
    assert cc.PaidIncurred(to_age=20).to_age == 20


def test_empty_judgement_equals_none():
    assert cc.Runoff(one_off=[], loss_ratio={}, benchmark_factors=[]) == cc.Runoff()

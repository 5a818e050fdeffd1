"""One use of every result and every command's tables, through released names alone."""

import tempfile
from pathlib import Path

import claimcast as cc

QUICK = {"seed": 1, "chains": 2, "warmup": 150, "draws": 100}
SAMPLER = "--seed 1 --chains 2 --warmup 150 --draws 100"
CIVIL = "@trygg_hansa_civil --incremental"
INSURERS = "@schedule_p_workers_comp --as-of 1997"
RISK = "--quantiles 0.75 --discount 0.03"
RECORDS = "@health_records_simulated --profile @health_profile_simulated"
AGES = "@claims_by_age_simulated --ages 21-40 --years 2019-2024"
LINES = "@schedule_p_five_lines --column incurred=cumulative_incurred --as-of 1992"
PUBLISHED = f"--model product-inflation {SAMPLER}"
APPROXIMATE = "--seed 1 --method approximate"
YEAR_END = "--one-year --correlation 0.25 --risk-adjustment quantile"
EXCESS = "@swiss_motor_excess_counts @swiss_motor_excess_statistics --year 11"

# A word that starts with @ is an example file.
COMMANDS = {
    "demo": f"demo {SAMPLER}",
    "inflation": f"inflation @nine_products_simulated {PUBLISHED} --sensitivity --compare --priced T1=1500",
    "inflation, records": f"inflation {RECORDS} --cap 50000 --error-structure --replicates 200 {SAMPLER}",
    "inflation, by sex": f"inflation {RECORDS} --by-sex --compare {PUBLISHED}",
    "reserve, runoff": f"reserve {CIVIL} {RISK} --sensitivity {SAMPLER}",
    "reserve, market": f"reserve {INSURERS} {RISK} {SAMPLER}",
    "reserve, growth": f"reserve {INSURERS} --model growth {RISK} {SAMPLER}",
    "reserve, csr": f"reserve {CIVIL} --model csr {RISK} {SAMPLER}",
    "reserve, tweedie": f"reserve {CIVIL} --model tweedie --power estimate {RISK}",
    "reserve, bootstrap": f"reserve {CIVIL} --model tweedie --replicates 200 --seed 1 {RISK}",
    "reserve, mack": f"reserve {INSURERS} --model mack --tail 1.05 {RISK}",
    "reserve, chain ladder": f"reserve {CIVIL} --model chain-ladder --average simple --exclude 1999:1",
    "reserve, expected loss": f"reserve {INSURERS} --model bornhuetter-ferguson --loss-ratio 0.7",
    "reserve, several": f"reserve {INSURERS} --model mack --model cape-cod {RISK}",
    "backtest": f"backtest {INSURERS} --model mack --model tweedie --replicates 200 --seed 1",
    "project": f"project {AGES} --replicates 50 --seed 1",
    "project, fdm": f"project {AGES} --model fdm --disrupted 2021 --replicates 50 --seed 1",
    "project, rusam": f"project {AGES} --model rusam2",
    "project, compare": f"project {AGES} --compare --average-of lc,apc --bands 21-30 "
    "--replicates 20 --seed 1",
    "excess": f"excess {EXCESS} --inflation 0.02 --pareto-index 2.5",
    "inflation, trend": f"inflation @nine_products_simulated --model medical-trend --check {SAMPLER}",
    "inflation, backtest": f"inflation @nine_products_simulated --backtest --window 3 {SAMPLER}",
    "reserve, steered": f"reserve {CIVIL} --tail 1.05~0.02 --extra-inflation 0.02 --check {APPROXIMATE}",
    "reserve, year-end": f"reserve {LINES} {YEAR_END} {APPROXIMATE}",
    "reserve, munich": f"reserve {LINES} --model munich",
    "reserve, clark": f"reserve {CIVIL} --model clark",
    "review": f"review @review.toml --as-of 1997 {APPROXIMATE}",
    "project, age trend": f"project {AGES} --model age-trend {SAMPLER}",
}


def split_command(command):
    return [str(cc.example_path(word[1:])) if word[0] == "@" else word for word in command.split()]


def build_health_objects():
    experience = cc.read_experience(cc.example_path("nine_products_simulated"))
    records = cc.read_records(cc.example_path("health_records_simulated"))
    profile = cc.read_profile(cc.example_path("health_profile_simulated"))
    fit = cc.ProductInflation().fit(experience, **QUICK)
    by_sex = cc.Repricing(cc.ProductInflation(), by_sex=True).fit(records, profile, **QUICK)
    scenario = [{"rho": 0.5}]
    return {
        "experience": experience,
        "records": records,
        "inflation": fit,
        "diagnostics": fit.diagnostics,
        "provenance": fit.provenance,
        "loo": fit.loo(),
        "study": cc.sensitivity(cc.ProductInflation(), experience, scenario, **QUICK),
        "repricing": by_sex,
        "unisex study": by_sex.sensitivity(scenario),
        "error structure": cc.ErrorStructure(replicates=200).fit(records, profile, seed=1),
        "rusam": cc.Rusam().fit(records, profile),
        "separate lines": cc.SeparateLines().fit(experience),
        "gls": cc.PooledGLS().fit(experience),
        "comparison": cc.compare_inflation(fit),
        "portfolio": cc.simulate_portfolio([300, 100], years=4, seed=1),
    }


def build_reserving_objects():
    insurers = cc.read_triangles(cc.example_path("schedule_p_workers_comp"))
    outcomes = insurers.select(list(insurers)[:2])
    paid = outcomes.as_of(1997)
    mack, tweedie = cc.Mack().fit(paid), cc.Tweedie("estimate").fit(paid)
    return {
        "triangles": paid,
        "triangle": paid[next(iter(paid))],
        "runoff": cc.Runoff().fit(paid, **QUICK),
        "growth": cc.GrowthCurve().fit(paid, **QUICK),
        "csr": cc.CSR().fit(paid, **QUICK),
        "mack": mack,
        "cape cod": cc.CapeCod().fit(paid),
        "tweedie": tweedie,
        "bootstrap": tweedie.bootstrap(200, seed=1),
        "comparison": cc.compare_reserves([mack, tweedie]),
        "backtest": cc.backtest([cc.Mack(), cc.ChainLadder()], outcomes, 1997, seed=1),
    }


def build_projection_objects():
    table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
    table = table.select(ages=(21, 40), years=(2019, 2024))
    fit = cc.GAPC.plat2().fit(table)
    return {
        "table": table,
        "gapc": fit,
        "lca": cc.LCA().fit(table),
        "fdm": cc.FDM().fit(table),
        "rusam": cc.ClassicalRusam().fit(table),
        "simulation": fit.bootstrap(50, seed=1),
        "comparison": cc.compare_projections(table, ["lc", "rusam2"], replicates=20, seed=1),
    }


def build_excess_objects():
    counts = cc.read_triangles(cc.example_path("swiss_motor_excess_counts"), cumulative=True)
    statistics = cc.read_excess_statistics(cc.example_path("swiss_motor_excess_statistics"))
    return {"statistics": statistics, "layer": cc.ExcessLayer().fit(counts, statistics)}


def build_trends_objects():
    experience = cc.read_experience(cc.example_path("nine_products_simulated"))
    table = cc.read_age_period(cc.example_path("claims_by_age_simulated"))
    fit = cc.MedicalTrend().fit(experience, **QUICK)
    return {
        "medical trend": fit,
        "check": fit.check(),
        "backtest": cc.backtest_inflation(experience, [cc.SeparateLines()], window=3, seed=1),
        "age trend": cc.AgeTrend().fit(table.select(ages=(21, 40), years=(2022, 2024)), **QUICK),
    }


def build_year_end_objects():
    path = cc.example_path("schedule_p_five_lines")
    lines = cc.read_triangles(path, columns={"incurred": "cumulative_incurred"})
    lines = lines.select(list(lines)[:2])
    both = lines.as_of(1997)
    choices = {"methods": {"paid": cc.Mack()}, "risk": {"one_year": True, "correlation": 0.25}}
    with tempfile.TemporaryDirectory() as directory:
        earlier = Path(directory, "earlier.nc")
        cc.review(choices, lines, as_of=1996, seed=1).save(earlier)
        closed = cc.review(choices, lines, as_of=1997, previous=earlier, seed=1)
    return {
        "paid incurred": cc.PaidIncurred().fit(both, seed=1, method="approximate", draws=100),
        "munich": cc.MunichChainLadder().fit(both),
        "clark": cc.Clark().fit(both),
        "mack bootstrap": cc.MackBootstrap(replicates=200).fit(both, seed=1),
        "review": closed,
    }


OBJECTS = {
    "health": build_health_objects,
    "reserving": build_reserving_objects,
    "projection": build_projection_objects,
    "excess": build_excess_objects,
    "trends": build_trends_objects,
    "year_end": build_year_end_objects,
}

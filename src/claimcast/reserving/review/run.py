"""The entry point of a review."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from claimcast.containers.triangle import Triangles
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_list
from claimcast.core.parallel import run_tasks
from claimcast.core.seeds import resolve_seed
from claimcast.reserving.review.config import ConfigTable, prefix_errors, to_config_value
from claimcast.reserving.review.config_file import read_config_file
from claimcast.reserving.review.data import read_lines
from claimcast.reserving.review.line_review import LineTask, PreviousLine
from claimcast.reserving.review.plan import TOP_LEVEL_KEYS, OriginSpans, build_line_plans, build_origin_spans
from claimcast.reserving.review.result import ReserveReview
from claimcast.reserving.review.risk import parse_risk_plan
from claimcast.reserving.review.roll_forward import check_comparable
from claimcast.reserving.review.storage import SavedReview


def review(
    choices: str | os.PathLike[str] | Mapping[str, Any],
    data: Any = None,
    *,
    previous: str | os.PathLike[str] | None = None,
    as_of: object = None,
    method: str | None = None,
    thousands: bool | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> ReserveReview:
    """Close a period: select each line's reserve, add up the risk, and roll the last review forward.

    An argument that is given overrides the key of the same name.

    Args:
        choices: The path of a review's TOML file, or a dict with the same keys. There a method may be a
            model such as `cc.Mack(tail=1.02)`, and judgement a prior such as `cc.Normal(1.05, 0.02)`.
        data: Triangles, or a file or frame to read with the options under `data`. By default `data.file`.
        previous: The path of a review that was saved, to roll forward from. By default none.
        as_of: Use only what was known at the end of this period. By default, all of the data.
        method: "exact" (the default), or "approximate" for the models that have it.
        thousands: Show amounts in thousands. Tables for programs keep them in full. By default False.
        seed: By default one is drawn and recorded.
        executor: Where the lines are fitted. By default in this process, in sequence.
        progress: Show a progress bar during a long review. By default True.

    Example:
        >>> paid = cc.read_triangles(cc.example_path("schedule_p_workers_comp")).as_of(1997)
        >>> methods = {"mack": cc.Mack(), "plan": cc.BornhuetterFerguson(0.7)}
        >>> totals = cc.review({"methods": methods, "weights": {"mack": 0.5, "plan": 0.5}}, paid).totals()
    """
    overrides = {"as_of": as_of, "method": method, "thousands": thousands, "seed": seed}
    return run_review(choices, data, previous, overrides, executor=executor, progress=progress)


def run_review(
    choices: str | os.PathLike[str] | Mapping[str, Any],
    data: Any,
    previous: str | os.PathLike[str] | None,
    overrides: Mapping[str, Any],
    *,
    executor: Executor | None,
    progress: bool = True,
    check_data: Callable[[Triangles], None] = lambda _: None,
) -> ReserveReview:
    """`check_data` receives the triangles before any model is fitted."""
    config, directory = _load_config(choices, overrides)
    seed = resolve_seed(config.get("seed"))
    if previous is None and config.get_text("previous"):
        previous = directory / Path(config.get("previous")).expanduser()
    with prefix_errors("previous"):
        saved = None if previous is None else SavedReview.read(Path(previous))

    triangles = read_lines(config, directory, data)
    check_data(triangles)
    plans = build_line_plans(config, triangles)
    risk_plan = parse_risk_plan(config, plans)
    previous_lines = _match_previous_lines(saved, triangles) if saved else {}
    tasks = [LineTask(plan, risk_plan, seed, previous_lines.get(name)) for name, plan in plans.items()]
    reviews = run_tasks(LineTask.run, tasks, description="Lines", executor=executor, progress=progress)
    return ReserveReview(
        config, triangles, plans, risk_plan, dict(zip(plans, reviews, strict=True)), saved, seed
    )


def _load_config(choices: object, overrides: Mapping[str, Any]) -> tuple[ConfigTable, Path]:
    """Return the configuration, and the directory to which its paths are relative."""
    if isinstance(choices, Mapping):
        content, directory = to_config_value(choices), Path()
    elif isinstance(choices, str | os.PathLike):
        path = Path(choices).expanduser()
        content, directory = read_config_file(path), path.parent
    else:
        raise InputError(
            f"The choices are a {type(choices).__name__}. Give the path of a TOML file, or a dict."
        )
    content |= {key: value for key, value in to_config_value(overrides).items() if value is not None}
    config = ConfigTable(content)
    config.check_keys(TOP_LEVEL_KEYS, "a key of a review")
    # These are used only after the fits, so their types are checked now.
    config.get_text("title")
    config.get_text("reason")
    config.get_boolean("thousands")
    return config, directory


def _match_previous_lines(saved: SavedReview, triangles: Triangles) -> dict[str, PreviousLine]:
    names = [name for name in triangles if name in saved.lines]
    if not names:
        raise InputError(
            f"previous: that review has none of these lines. Its lines are: {format_list(saved.lines)}."
        )
    for name in names:
        check_comparable(saved.lines[name], triangles[name])
    spans: OriginSpans = {}
    for line in saved.lines.values():
        spans |= build_origin_spans(line.origins, line.starts, line.origin_months)
    config = ConfigTable(saved.settings)
    return {name: PreviousLine(config, spans, saved.lines[name], saved.discount) for name in names}

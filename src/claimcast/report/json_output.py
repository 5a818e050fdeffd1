"""Rendering of a report as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from claimcast.report.content import Report


def render_json(report: Report) -> str:
    content = {
        "tables": {name: table.frame.to_dict("records") for name, table in report.tables.items()},
        "diagnostics": report.diagnostics,
        "warnings": report.warnings,
        "findings": [finding.to_dict(report.syntax) for finding in report.findings],
        "provenance": asdict(report.provenance),
    }
    return json.dumps(_to_json_value(content), allow_nan=False)


def _to_json_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_to_json_value(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)

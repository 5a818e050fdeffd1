"""A text file of completed fits, from which an interrupted backtest resumes."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from claimcast.core.atomic import write_atomically
from claimcast.core.errors import InputError
from claimcast.core.findings import Failure, decode_finding, decode_message, encode_finding, encode_message
from claimcast.core.overwrite import check_replaceable
from claimcast.core.seeds import resolve_seed
from claimcast.reserving.backtest.records import FitRecord
from claimcast.reserving.backtest.target import Score

FORMAT = "claimcast backtest checkpoint 2"
OBSOLETE_FORMAT = "claimcast backtest checkpoint 1"


class Checkpoint:
    """A header, then one line of JSON for each fit. A truncated line is skipped."""

    def __init__(self, path: str | os.PathLike[str], seed: int | None, *, overwrite: bool = False) -> None:
        """Open or create the file. If `seed` is None, the seed in its header applies."""
        self._path = Path(path).expanduser()
        self.records: dict[str, FitRecord] = {}
        check_replaceable(path, _find_conflict, overwrite=overwrite)
        try:
            recorded_seed = _read_seed(self._path, FORMAT) if self._path.exists() else None
            lines = [] if recorded_seed is None else self._path.read_bytes().splitlines()
        except OSError as error:
            raise self._build_access_error(error) from error
        self.seed = resolve_seed(recorded_seed if seed is None else seed)
        if not lines:
            write_atomically(path, json.dumps({"format": FORMAT, "seed": self.seed}).encode())
        for line in lines[1:]:
            with suppress(ValueError, KeyError, TypeError, AttributeError):
                key, entry = json.loads(line)
                self.records[key] = _decode_record(entry)

    def append_record(self, key: str, record: FitRecord) -> None:
        line = json.dumps([key, _encode_record(record)], default=str)  # a message may hold a period label
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a", encoding="utf-8") as file:
                file.write("\n" + line)
        except OSError as error:
            raise self._build_access_error(error) from error

    def _build_access_error(self, error: OSError) -> InputError:
        return InputError(f"Cannot use {self._path} as a checkpoint: {error.strerror}. Choose another file.")


def _encode_record(record: FitRecord) -> dict[str, Any]:
    return {
        "scores": {group: asdict(score) for group, score in record.scores.items()},
        "failures": {group: encode_message(failure.message) for group, failure in record.failures.items()},
        "converged": record.converged,
        "findings": [encode_finding(finding) for finding in record.findings],
    }


def _decode_record(entry: Mapping[str, Any]) -> FitRecord:
    return FitRecord(
        scores={group: Score(**score) for group, score in entry["scores"].items()},
        failures={group: Failure(decode_message(parts)) for group, parts in entry["failures"].items()},
        converged=entry["converged"],
        findings=tuple(map(decode_finding, entry["findings"])),
    )


def _read_seed(path: Path, file_format: str) -> int | None:
    """Return the seed in the header, or None if the file is not a checkpoint in `file_format`."""
    with path.open("rb") as file, suppress(ValueError, KeyError, TypeError):
        header = json.loads(file.readline())
        if header["format"] == file_format:
            return header["seed"]
    return None


def _find_conflict(path: Path) -> str | None:
    """Accept a checkpoint of any backtest, because fits are only appended to it."""
    if _read_seed(path, FORMAT) is not None:
        return None
    seed = _read_seed(path, OBSOLETE_FORMAT)
    if seed is not None:
        return (
            f"is a checkpoint of Claimcast 0.2.0 or earlier (seed {seed}), which this version cannot resume"
        )
    return "is not a backtest checkpoint"

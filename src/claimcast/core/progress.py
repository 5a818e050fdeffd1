"""Progress of long work, on standard error or in the notebook."""

import sys
import warnings
from typing import Any

DISPLAY_DELAY_SECONDS = 1.0


def is_interactive() -> bool:
    """Return whether standard error is a terminal or a notebook. A file or a pipe gets no bars."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def create_progress_bar(total: int, description: str, *, show: bool = True) -> Any:
    """Return a tqdm bar that appears after `DISPLAY_DELAY_SECONDS`. Use it in a `with` block."""
    return _import_tqdm()(
        total=total,
        desc=description,
        disable=not (show and is_interactive()),
        leave=False,
        delay=DISPLAY_DELAY_SECONDS,
    )


def print_status(line: str) -> None:
    """Print `line` on standard error without breaking a progress bar."""
    if sys.stderr is not None:
        _import_tqdm().write(line, file=sys.stderr)


def _import_tqdm() -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then falls back to a text bar, which is sufficient.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm

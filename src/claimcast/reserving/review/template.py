"""The commented review file that `claimcast review --init` writes."""

import os
from functools import partial
from pathlib import Path
from string import Template

import tomlkit

from claimcast.containers.triangle import Triangles
from claimcast.core.atomic import write_atomically
from claimcast.core.errors import InputError
from claimcast.core.findings import suppress_warnings
from claimcast.core.formatting import format_list
from claimcast.core.messages import Syntax, format_toml_value
from claimcast.core.overwrite import append_checksum, check_replaceable, find_checksum_conflict
from claimcast.inputs.detection.catalog import ALL
from claimcast.inputs.triangles.reader import read_triangles
from claimcast.reserving.review.config import MAX_CHOICES_IN_MESSAGE

KIND = "review template"
EXAMPLE_SOURCE = """\
# file = "claims.csv"             # your triangles, relative to this file. Then delete the next three keys.
example = "schedule_p_five_lines"
columns = { value = "cumulative_paid", incurred = "cumulative_incurred" }
valued_at = 1997"""
TEMPLATE = """\
# A reserve review. Run it with:  claimcast review $name --out review.xlsx --save review.nc
# It holds data only. A method, a line, an origin and the risk may each have a `reason`, for the report.

title = "Reserve review"
seed = 1
# as_of = $as_of                  # use only what was known by then
# previous = "last-review.nc"     # roll forward from what an earlier --save wrote
# method = "approximate"          # far quicker, for trying things out
# thousands = true                # show amounts in thousands

weights = { chain-ladder = 1 }    # for all lines and origins, unless one below has its own
distribution = "runoff"           # the method whose distribution is scaled to the selection

[data]                            # any argument of read_triangles is a key here
$data
# cumulative = true
# sheet = "Paid"
# lines = [$line_text]

# The methods of every line. Each has a name of your choice, a model, and that model's own arguments.
[methods.chain-ladder]
model = "mack"
reason = "Volume-weighted factors of all diagonals."
# diagonals = 5
# exclude_high = 1
# tail = 1.02                     # or "exponential", or "inverse-power"

[methods.runoff]
model = "runoff"
# tail = "1.02~0.01"              # judgement is VALUE, or "VALUE~SD" where it is uncertain

# [methods.plan]
# model = "bornhuetter-ferguson"
# loss_ratio = 0.7

# Weights for a range of origins in all lines: "FIRST..LAST", where either end may be left open.
# [origins."$last.."]
# weights = { chain-ladder = 0.5, runoff = 0.5 }
# reason = "The newest origin has paid too little to go by."

# One line's own choices add to those above.
# [lines.$line.methods.chain-ladder]
# factors = { $age = 1.8 }
# reason = "Claims are settled faster than they were."

# [lines.$line.origins.$last_key]
# ultimate = 1000                 # set by hand, in the unit of the data
# reason = "A large claim is not yet in the data."

[risk]
quantiles = [0.75, 0.995]
one_year = true
correlation = "inflation"         # or one number for all pairs of lines, or a table by line
# discount = 0.03                 # or spot rates by term: { 1 = 0.02, 10 = 0.03 }
# risk_adjustment = "quantile"    # or "tail-value", or "cost-of-capital"
# level = 0.75                    # that method's probability, or its rate for the cost of capital
# cost_of_capital = 0.06          # adds the risk margin
"""
ALL_TABLES_KEY = 'table = "all"                     # every table is a line, or the incurred amounts of one'
_CHECKSUM_PREFIX = b"\n# The next line lets --init recognise an unedited file. You may delete it.\n# "


def write_template(path: Path, data_path: Path | None, *, overwrite: bool = False) -> str | None:
    """Write the template for the triangles at `data_path`, and return a note on those, if there is one."""
    inputs = [] if data_path is None else [data_path]
    check_replaceable(path, partial(find_checksum_conflict, kind=KIND), overwrite=overwrite, inputs=inputs)
    source, note = EXAMPLE_SOURCE, None
    line, last_origin, first_age = "commercial_auto", "1997", "1"
    if data_path is not None:
        source = f"file = {format_toml_value(_make_relative(data_path, path).as_posix())}"
        line, last_origin = "Motor", "2025"
        triangles = _try_reading(data_path)
        reads_all_tables = isinstance(triangles, InputError) and _recommends_all_tables(triangles)
        if reads_all_tables:
            source += f"\n{ALL_TABLES_KEY}"
            triangles = _try_reading(data_path, table=ALL)
        if isinstance(triangles, InputError):
            note = f"The triangles need a key under [data] first. {triangles.message.render(Syntax.TOML)}"
        else:
            line, triangle = next(iter(triangles.items()))
            last_origin, first_age = str(triangle.origins[-1]), str(triangle.ages[0])
            if reads_all_tables:
                names = format_list(triangles, MAX_CHOICES_IN_MESSAGE)
                note = f"It reads every table. Check that these are your lines: {names}."
    text = Template(TEMPLATE).substitute(
        name=" ".join(path.name.split()),
        data=source,
        line=tomlkit.key(line).as_string(),
        line_text=format_toml_value(line),
        last=last_origin,
        last_key=tomlkit.key(last_origin).as_string(),
        as_of=f"{last_origin if last_origin.isdecimal() else format_toml_value(last_origin)} ",
        age=tomlkit.key(first_age).as_string(),
    )
    write_atomically(path, append_checksum(text.encode(), KIND, prefix=_CHECKSUM_PREFIX, suffix=b"\n"))
    return note


def _make_relative(data_path: Path, config_path: Path) -> Path:
    """Return `data_path` relative to the review file's directory, unless it is on another drive."""
    if not data_path.is_file():
        raise InputError(f"There is no file {data_path}.")
    target, directory = data_path.resolve(), config_path.resolve().parent
    return Path(os.path.relpath(target, directory)) if target.anchor == directory.anchor else target


def _try_reading(data_path: Path, table: str | None = None) -> Triangles | InputError:
    try:
        with suppress_warnings():
            return read_triangles(data_path, table=table)
    except InputError as error:
        return error


def _recommends_all_tables(error: InputError) -> bool:
    return any(option.name in ("sheet", "table") and option.value == ALL for option in error.message.options)

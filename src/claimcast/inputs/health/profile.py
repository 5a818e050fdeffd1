"""The reader of age profiles of health claims."""

from typing import Any, Unpack

import pandas as pd

from claimcast.containers.records import SEXES
from claimcast.core.errors import InputError
from claimcast.core.formatting import format_range
from claimcast.core.messages import column_option
from claimcast.inputs.health.columns import parse_sexes
from claimcast.inputs.options import FileOptions, Source
from claimcast.inputs.parsing.ages import parse_age_column
from claimcast.inputs.parsing.amounts import Amounts
from claimcast.inputs.parsing.duplicates import reject_duplicates
from claimcast.inputs.parsing.roles import Roles
from claimcast.inputs.parsing.totals import drop_totals
from claimcast.inputs.pipeline import Reader, attach_findings
from claimcast.inputs.schemas import PROFILE
from claimcast.inputs.table import Column, Table


def read_profile(source: Source, **options: Unpack[FileOptions]) -> pd.Series | pd.DataFrame:
    """Read an age profile: a Series by age, or a DataFrame by age with the columns female and male.

    The table has the role `age`, and `profile` (with `sex`, if it differs by sex) or a column for each sex.
    The result's `attrs["reading"]` says what was read.

    Args:
        source: The path of a text file, a workbook or a Parquet file, or a data frame.
        columns: The column of each role, as in `{"age": "Alter"}`. By default, the names decide.
        where: The values of the rows to keep, as in `{"Basis": "Gross"}`. By default, all rows are read.
        sheet, table, range: The table to read, by its sheet, by its title or its name in Excel, or by cells
            such as "B5:L15". By default, the only matching table.
        encoding, separator, decimal: A text file's encoding, its field separator, and "." or ",".
            By default, each is detected. An encoding other than UTF-8, UTF-16 or cp1252 must be given.
        date_order: "dmy", "mdy" or "ymd". It is needed only where no date shows the order.
        placeholder: Whether a dash or "n/a" among the numbers is "zero" or "missing". By default, an error.

    Example:
        >>> profile = cc.read_profile(cc.example_path("health_profile_simulated"))
        >>> profile.head()
    """
    return ProfileReader().read(source, options)


def as_profile(data: Any) -> pd.Series | pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.rename("profile").rename_axis("age").to_frame()
    elif isinstance(data, pd.DataFrame) and set(data.columns) == set(SEXES):
        data = data.rename_axis("age")
    return read_profile(data)


class ProfileReader(Reader[pd.DataFrame, pd.Series | pd.DataFrame]):
    schema = PROFILE

    def assign_roles(self, table: Table) -> Roles:
        return Roles(table, self.schema, shared=("age", "sex"))

    def parse(self, roles: Roles) -> pd.DataFrame:
        table = roles.table
        drop_totals(table, roles.get_candidates("age"))
        age_column = roles.require_column("age")
        sex_column, columns = _find_profile_columns(roles)
        ages = parse_age_column(table, age_column).first
        amounts = Amounts(table, list(columns.values()), rates=list(columns.values()))
        values = {role: amounts.parse_column(column) for role, column in columns.items()}
        for role, column in columns.items():
            table.reject_cells(values[role] < 0, column, "is negative. A profile is zero or more.")
        frame = pd.DataFrame(values, pd.Index(ages, name="age"))
        if sex_column is None:
            reject_duplicates(roles, [ages], age_column, "age")
            return frame
        sexes = parse_sexes(table, sex_column)
        table.reject_cells(pd.isna(sexes), sex_column, "must be female or male.")
        reject_duplicates(roles, [ages, sexes], age_column, "age and sex")
        return pd.DataFrame({sex: frame["profile"][sexes == sex] for sex in SEXES})

    def build(self, roles: Roles, parsed: pd.DataFrame) -> pd.Series | pd.DataFrame:
        frame = parsed.dropna(how="all").sort_index()
        if frame.empty:
            raise InputError(f"{roles.table.subject} has no profile value. Give one for each age.")
        profile = frame.get("profile", frame)
        summary = f"a profile for ages {format_range(frame.index[0], frame.index[-1])}"
        attach_findings(profile, roles.build_findings(f"{summary} by sex" if profile is frame else summary))
        return profile


def _find_profile_columns(roles: Roles) -> tuple[Column | None, dict[str, Column]]:
    """Return the column of sexes, if there is one, and the columns of values by role."""
    by_sex = roles.get_candidates(*SEXES)
    if not by_sex or roles.explicit.get("profile"):
        sex_column = roles.find_optional_column("sex")
        roles.use_sole_unassigned_column("profile")
        return sex_column, {"profile": roles.require_column("profile")}
    if not all(map(roles.has_candidate, SEXES)):
        raise InputError(
            t"{roles.table.subject} has a profile for one sex only. Give the columns female and male, or use "
            t"one for everyone with {column_option('profile', roles.get_selector(by_sex[0]))}."
        )
    return None, {sex: roles.require_column(sex) for sex in SEXES}

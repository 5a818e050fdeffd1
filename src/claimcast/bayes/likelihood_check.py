"""Checking that a custom program keeps the likelihood that the forecasts, computed in NumPy, assume.

The check compares program slices. A slice holds the terms of the target that depend on the observations, the
reported variables, and every statement and function on which those depend. It ends at the model's parameters,
since the likelihood and the forecasts read the same draws of them, however they are defined. Comments, layout
and the names of functions and local variables are ignored.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

from claimcast.bayes.engines.program import Program, ProgramError, load_bundled_program
from claimcast.bayes.engines.syntax import (
    LOCAL_SEPARATOR,
    ParsedProgram,
    Statement,
    Tokens,
    find_top_level,
    parse_program,
    reads_any,
    split_top_level,
)

_DENSITY_OUTPUTS = {"log_prior", "log_lik", "log_lik_total"}
_SYMMETRIC_DISTRIBUTIONS = {"normal", "student_t", "cauchy", "logistic", "double_exponential"}


@dataclass(frozen=True)
class ProgramInterface:
    observations: tuple[str, ...]
    """The data that the likelihood describes."""
    free_variables: tuple[str, ...] = ()
    """The transformed parameters that an edit may redefine, like those of the parameters block."""
    intermediate_variables: tuple[str, ...] = ()
    """Reported variables that only the program reads, so that a copy may give them other names."""
    editable_function: str | None = None
    """A function of the likelihood that an edit may redefine, since the model tabulates it for forecasts."""


_RUNOFF = ProgramInterface(("amount",), ("market_terms", "log_scales", "own_terms", "multipliers", "changes"))
INTERFACES = {
    "inflation_pooled": ProgramInterface(("claim",), ("level",)),
    "inflation_hierarchical": ProgramInterface(("claim",), ("level",)),
    "inflation_correlated": ProgramInterface(("claim",), ("level", "rho", "lam")),
    "medical_trend": ProgramInterface(("log_claim",)),
    "age_trend": ProgramInterface(("turned", "rest", "centred"), ("drift",), ("drift_moments",)),
    "csr": ProgramInterface(("log_ratio",), ("variance",)),
    "runoff": _RUNOFF,
    "paid_incurred": _RUNOFF,
    "growth_curve": ProgramInterface(
        ("paid",),
        (
            *("sigma", "sd_origin", "theta", "omega", "ulr", "sd_given", "omega_shift", "ulr_shift"),
            *("company_theta", "company_omega", "company_ulr", "origin_ulr"),
        ),
        editable_function="log_growth",
    ),
}


def check_likelihood(program: Program, bundled_name: str) -> bool:
    """Raise a ProgramError if `program` changes the likelihood of the bundled program `bundled_name`.

    Returns:
        Whether it redefines the editable function, which is the one change that is accepted.
    """
    bundled_program = load_bundled_program(bundled_name)
    bundled, custom = parse_program(bundled_program), parse_program(program)
    interface = INTERFACES[bundled_name]
    free = bundled.get_variables("parameters") | set(interface.free_variables)
    outputs = bundled.outputs - _DENSITY_OUTPUTS - set(interface.intermediate_variables)
    expected, actual = (
        _build_slice(parsed, interface.observations, free, outputs - free) for parsed in (bundled, custom)
    )
    used_outputs = outputs.intersection(token for statement in expected for token in statement.all_tokens)
    if removed := sorted(used_outputs - custom.outputs):
        raise build_removed_variable_error(removed[0], program, bundled_program)

    fixed_names = outputs | bundled.get_variables("data")

    def find_difference(ignored_function: str | None) -> tuple[str, str] | None:
        """Return the first locations that differ: the bundled one, then the custom one. One may be empty."""
        pairs = zip_longest(
            _normalize_slice(bundled, expected, fixed_names, ignored_function),
            _normalize_slice(custom, actual, fixed_names, ignored_function),
            fillvalue=((), ""),
        )
        return next(((left[1], right[1]) for left, right in pairs if left[0] != right[0]), None)

    if find_difference(None) is None:
        return False
    difference = find_difference(interface.editable_function)
    if difference is None:
        return True
    bundled_location, location = difference
    reference = f" (compare the built-in {bundled_location})" if bundled_location else ""
    function = f"the body of {interface.editable_function}, " if interface.editable_function else ""
    raise ProgramError(
        f"{location or program.name} changes the likelihood, or a variable that forecasts read{reference}. "
        "Forecasts use the built-in mean and variance, so they would ignore this edit and be wrong. You can "
        f"edit {function}the priors and the bounds of parameters, and add variables that the likelihood does "
        "not use. For another mean or variance, use the model's arguments, or run the program in Stan itself "
        "on fit.stan_data. If the copy is from an earlier release, repeat your edits in a new one from "
        "model.write_program(folder)."
    )


def build_removed_variable_error(name: str, program: Program, bundled_program: Program) -> ProgramError:
    return ProgramError(
        f"{program.name} does not report the variable {name}, which Claimcast reads. The built-in program "
        f"has it in {bundled_program.locate_variable(name)}. Keep it as a parameter, a "
        "transformed parameter or a generated quantity."
    )


def _build_slice(
    parsed: ParsedProgram, observations: tuple[str, ...], free: set[str], outputs: set[str]
) -> list[Statement]:
    """Return the statements that determine the likelihood and `outputs`, given the `free` symbols."""
    observed = parsed.find_dependents(observations, barriers=free)
    statements = [
        term
        for statement in parsed.statements
        if statement.block not in ("data", "parameters")
        for term in _split_terms(statement)
    ]
    selected = {
        statement
        for statement in statements
        if _increments_target(statement)
        and reads_any(statement.all_tokens, observed)
        and not statement.writes & free  # a change of variables, which may be centred on the data
    }
    while True:
        symbols = outputs.union(*(statement.all_tokens for statement in selected)) - free
        loops = {loop for statement in selected for loop in statement.loops}
        additions = {
            statement
            for statement in statements
            if statement.writes & symbols
            or (statement.tokens[0] in ("break", "continue") and statement.loops[-1] in loops)
        }
        if additions <= selected:
            break
        selected |= additions

    # A free variable that is assigned after the likelihood has read it is reported with another value.
    program_slice: list[Statement] = []
    used_symbols: set[str] = set()
    for statement in statements:
        if statement in selected or statement.writes & used_symbols:
            program_slice.append(statement)
            used_symbols |= free.intersection(statement.all_tokens)
    return program_slice


def _increments_target(statement: Statement) -> bool:
    tokens = statement.tokens
    return tokens[0] in ("target", "jacobian") or any(
        token == "~" or token.endswith(("_lp", "_jacobian")) for token in tokens
    )


def _split_terms(statement: Statement) -> list[Statement]:
    """Split `target += a + b` into a statement for each term, since one may be a prior."""
    prefix, expression = statement.tokens[:2], statement.tokens[2:]
    if prefix != ("target", "+=") or find_top_level(expression, {"?", "<", ">", "<=", ">=", "==", "!="}):
        return [statement]
    return [replace(statement, tokens=prefix + term) for term in split_top_level(expression, "+")]


def _normalize_slice(
    parsed: ParsedProgram, statements: list[Statement], fixed_names: set[str], ignored_function: str | None
) -> Iterator[tuple[Tokens, str]]:
    """Yield the tokens and location of `statements` and their functions, with names numbered by first use."""
    functions = {name: body for name, body in parsed.functions.items() if name != ignored_function}
    parsed = replace(parsed, functions=functions)
    bodies = [parsed.functions[name] for name in parsed.find_called_functions(statements)]
    numbers: dict[str, str] = {}
    for statement in (*statements, *(statement for body in bodies for statement in body)):
        tokens = [token for header in statement.headers for token in header.tokens]
        tokens += _normalize_distribution(statement.tokens)
        for index, token in enumerate(tokens):
            if token not in fixed_names and (token in parsed.declarations or token in parsed.functions):
                tokens[index] = numbers.setdefault(token, f"{LOCAL_SEPARATOR}{len(numbers)}")
        yield tuple(tokens), statement.location


def _normalize_distribution(tokens: Tokens) -> Tokens:
    """Write `y ~ student_t(nu, location, scale)` and its like as the normal with that location and scale."""
    variate, *right_side = split_top_level(tokens, "~")
    if not right_side or right_side[0][0] not in _SYMMETRIC_DISTRIBUTIONS or right_side[0][-1] != ")":
        return tokens
    *_, location, scale = split_top_level(right_side[0][2:-1], ",")
    return (*variate, "~", "normal", "(", *location, ",", *scale, ")")

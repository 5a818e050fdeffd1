"""Valid Stan constructs that stanli 0.24 evaluates wrongly with no error, or does not support.

Each rule covers the whole kind of construct, so it also matches some programs that would run correctly.
"""

import re
from collections.abc import Iterator

from claimcast.bayes.engines.program import Program, ProgramError
from claimcast.bayes.engines.syntax import (
    FUNCTIONS_BLOCK,
    ParsedProgram,
    Statement,
    Tokens,
    find_top_level,
    get_name,
    parse_program,
    reads_any,
    split_assignment,
    split_top_level,
)

type Violation = tuple[Statement, str, str]
"""The statement, the name of the construct, and how to avoid it."""

CMDSTAN_HINT = (
    "CmdStan runs the program as it is: install it with `python -m cmdstanpy.install_cmdstan`, and it is "
    "used for a custom program unless you name an engine."
)
_CONDITIONAL_OPERATORS = {"?", "&&", "||"}
_GP_COVARIANCE = re.compile(r"gp_(?:exp_quad|exponential|matern32|matern52)_cov")


def check_constructs(program: Program) -> None:
    """Raise a ProgramError that lists each construct in `program` that the embedded engine cannot run."""
    parsed = parse_program(program)
    # The caller is not traced, so a function's real arguments count as parameters unless they are `data`.
    arguments = {
        symbol
        for symbol in parsed.arguments
        if {"data", "int"}.isdisjoint(parsed.declarations[symbol].tokens)
    }
    varying = parsed.find_dependents(parsed.get_variables("parameters") | arguments)
    violations = [
        *_find_statement_violations(parsed, varying),
        *_find_loop_violations(parsed, varying),
    ]
    lines = dict.fromkeys(
        f"- {statement.location}: {construct}. {hint}." for statement, construct, hint in violations
    )
    if lines:
        summary = (
            f"The embedded engine (stanli 0.24) cannot run these constructs in {program.name} correctly:"
        )
        raise ProgramError("\n".join([summary, *lines, CMDSTAN_HINT]))


def _find_statement_violations(parsed: ParsedProgram, varying: set[str]) -> Iterator[Violation]:
    for statement in parsed.all_statements:
        tokens = statement.tokens
        left_side, right_side = split_assignment(tokens)
        if tokens[:2] == ("jacobian", "+="):
            yield statement, "`jacobian +=`", "Add the term with `target +=` in the model block"
        if tokens[0] == "return" and statement.loops:
            yield statement, "`return` inside a loop", "Assign the result, and return it after the loop"
        if statement.block in (FUNCTIONS_BLOCK, "transformed data") and "student_t_lccdf" in tokens:
            yield (
                statement,
                "`student_t_lccdf` in transformed data or a function",
                "Call it in the model block",
            )
        if _has_length_scale_array(parsed, tokens):
            yield (
                statement,
                "a Gaussian process covariance with an array of length scales",
                "Divide the inputs by the length scales, and pass 1",
            )
        if not _is_indexed_assignment(statement):
            continue
        symbol = tokens[0]
        if _count_indices(left_side) < _count_integer_dimensions(parsed.declarations[symbol].tokens):
            yield (
                statement,
                f"assignment to a row of the integer array {get_name(symbol)}",
                "Assign its elements one at a time",
            )
        is_conditional = any(reads_any(header.tokens, varying) for header in statement.headers)
        if (
            ":" in left_side
            and symbol in right_side
            and (is_conditional or statement.block == FUNCTIONS_BLOCK)
        ):
            yield (
                statement,
                f"assignment to a slice of {get_name(symbol)} from itself, in a branch or a function",
                "Assign the result to a new variable",
            )


def _find_loop_violations(parsed: ParsedProgram, varying: set[str]) -> Iterator[Violation]:
    bodies: dict[Statement, list[Statement]] = {}
    for statement in parsed.all_statements:
        for loop in statement.loops:
            bodies.setdefault(loop, []).append(statement)
    for loop, body in bodies.items():
        increments = [
            statement
            for statement in body
            if statement.tokens[:2] == ("target", "+=")
            and len(statement.tokens) == 3
            and statement.tokens[2] in parsed.declarations
        ]
        for statement in increments[1:]:
            yield (
                statement,
                f"`target += {get_name(statement.tokens[2])}` after another such statement in the loop",
                "Add the terms in one statement",
            )

        # The compiler inlines functions, so their branches and assignments are those of the loop.
        inlined = body + [
            statement for name in parsed.find_called_functions(body) for statement in parsed.functions[name]
        ]
        if not any(_branches_on(statement, varying, loop) for statement in inlined):
            continue
        for statement in filter(_is_indexed_assignment, inlined):
            symbol = statement.tokens[0]
            if any(_reads_variable(other, symbol) for other in inlined):
                yield (
                    statement,
                    f"assignment to an element of {get_name(symbol)}, which is also read in a loop that "
                    "branches on a parameter",
                    "Fill it in one loop, and read it in another",
                )


def _branches_on(statement: Statement, varying: set[str], loop: Statement) -> bool:
    """Return whether a condition in `statement`, or around it but within `loop`, depends on `varying`."""
    if any(reads_any(header.tokens, varying) for header in statement.headers if header not in loop.headers):
        return True
    return any(reads_any(condition, varying) for condition in _find_conditions(statement.tokens))


def _find_conditions(tokens: Tokens) -> Iterator[Tokens]:
    """Yield the left operand of each `?`, `&&` and `||`."""
    for end, token in enumerate(tokens):
        if token not in _CONDITIONAL_OPERATORS:
            continue
        start, depth = end, 0
        while start > 0 and (depth or tokens[start - 1] not in ("(", "[", "{", ",", "=", "+=", "|")):
            start -= 1
            depth += (tokens[start] in (")", "]", "}")) - (tokens[start] in ("(", "[", "{"))
        yield tokens[start:end]


def _reads_variable(statement: Statement, symbol: str) -> bool:
    tokens = split_assignment(statement.tokens)[1] if symbol in statement.writes else statement.tokens
    is_bare_declaration = symbol in statement.writes and tokens == statement.tokens
    return not is_bare_declaration and reads_any(tokens, {symbol})


def _is_indexed_assignment(statement: Statement) -> bool:
    return statement.tokens[0] in statement.writes and statement.tokens[1] == "["


def _count_indices(left_side: Tokens) -> int:
    """Return the number of indices in `x[i, j][k]`."""
    starts, ends = find_top_level(left_side, {"["}), find_top_level(left_side, {"]"})
    return sum(
        len(split_top_level(left_side[start + 1 : end], ",")) for start, end in zip(starts, ends, strict=True)
    )


def _count_integer_dimensions(declaration: Tokens) -> int:
    """Return the number of dimensions of an integer array, and 0 for any other type."""
    if declaration[0] != "array":
        return 0
    end = find_top_level(declaration, {"]"})[0]
    return len(split_top_level(declaration[2:end], ",")) if declaration[end + 1] == "int" else 0


def _has_length_scale_array(parsed: ParsedProgram, tokens: Tokens) -> bool:
    for index, token in enumerate(tokens):
        if _GP_COVARIANCE.fullmatch(token):
            call = tokens[index + 1 :]
            length_scale = split_top_level(call[1 : find_top_level(call, {")"})[0]], ",")[-1]
            declarations = [parsed.declarations[name] for name in length_scale if name in parsed.declarations]
            is_array_expression = any(name == "{" or "array" in name for name in length_scale)
            if is_array_expression or any("array" in declaration.tokens[:2] for declaration in declarations):
                return True
    return False

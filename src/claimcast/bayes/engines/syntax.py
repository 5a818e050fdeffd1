"""A Stan program as a flat list of statements, for data-flow analysis. Stan must have accepted its syntax."""

import re
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise

from claimcast.bayes.engines.program import Program

type Tokens = tuple[str, ...]

FUNCTIONS_BLOCK = "functions"
LOCAL_SEPARATOR = "#"
"""A local variable's symbol is its name, this separator and a number that is unique in the program."""

_TOKEN = re.compile(
    r'(?P<comment>//[^\n]*|/\*.*?\*/)|#include\s+["<]?(?P<include>[^\s">]+)[^\n]*|"[^"]*"|[A-Za-z]\w*'
    r"|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|\.[*/]=?|[-+*/<>=!]=|&&|\|\||\S",
    re.DOTALL,
)
_TYPE_KEYWORD = re.compile(
    r"array|int|real|tuple|complex|(?:complex_)?(?:(?:row_)?vector|matrix)|simplex|(?:positive_)?ordered"
    r"|(?:unit|sum_to_zero)_vector|(?:cov|corr|sum_to_zero|(?:row|column)_stochastic)_matrix"
    r"|cholesky_factor_(?:corr|cov)"
)
_ASSIGNMENT_OPERATORS = {"=", "+=", "-=", "*=", "/=", ".*=", "./="}
_SIZE_FUNCTIONS = {"rows", "cols", "size", "num_elements"}
_DEPTH_CHANGE = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_DENSITY_SUFFIX = re.compile(r"_lu?p[dm]f$")


@dataclass(frozen=True, eq=False)
class Statement:
    """A declaration of one variable, a simple statement, or the header of a branch or a loop."""

    tokens: Tokens
    """With each variable replaced by its symbol."""
    location: str
    """The file and the line."""
    block: str
    headers: tuple[Statement, ...] = ()
    """The enclosing branches and loops, outermost first. An else branch has `else` and its condition."""
    writes: frozenset[str] = frozenset()
    """The symbols that it declares or assigns."""

    @property
    def is_loop(self) -> bool:
        return self.tokens[0] in ("for", "while")

    @property
    def loops(self) -> list[Statement]:
        return [header for header in self.headers if header.is_loop]

    @cached_property
    def all_tokens(self) -> Tokens:
        """The tokens of the headers, then those of the statement."""
        return tuple(token for statement in (*self.headers, self) for token in statement.tokens)


@dataclass
class ParsedProgram:
    statements: list[Statement] = field(default_factory=list)
    """Those of all blocks but `functions`, in order."""
    functions: dict[str, list[Statement]] = field(default_factory=dict)
    """By name: the signature, then the statements of the body, for each overload."""
    declarations: dict[str, Statement] = field(default_factory=dict)
    """By symbol. The symbol of a block's top-level variable is its name, except in the model block."""
    arguments: set[str] = field(default_factory=set)
    """The symbols of the functions' arguments."""

    @property
    def all_statements(self) -> list[Statement]:
        return [statement for body in self.functions.values() for statement in body] + self.statements

    @property
    def outputs(self) -> set[str]:
        """The variables that Stan reports."""
        return self.get_variables("parameters", "transformed parameters", "generated quantities")

    def get_variables(self, *blocks: str) -> set[str]:
        """Return the top-level variables of `blocks`."""
        return {
            symbol
            for symbol, declaration in self.declarations.items()
            if declaration.block in blocks and LOCAL_SEPARATOR not in symbol
        }

    def find_called_functions(self, statements: Iterable[Statement]) -> list[str]:
        """Return the program's functions that `statements` call, directly or not, in order of first use."""
        names: list[str] = []
        pending = deque(statements)
        while pending:
            for token in pending.popleft().all_tokens:
                stem = _DENSITY_SUFFIX.sub("", token)
                for name in (token, f"{stem}_lpdf", f"{stem}_lpmf"):
                    if name in self.functions and name not in names:
                        names.append(name)
                        pending.extend(self.functions[name])
        return names

    def find_dependents(self, sources: Collection[str], *, barriers: Collection[str] = ()) -> set[str]:
        """Return `sources` and the symbols whose values depend on them, other than through `barriers`."""
        dependents, statements = set(sources), self.all_statements
        while additions := {
            symbol
            for statement in statements
            if reads_any(statement.all_tokens, dependents)
            for symbol in statement.writes
            if symbol not in dependents and symbol not in barriers
        }:
            dependents |= additions
        return dependents


def reads_any(tokens: Tokens, symbols: Collection[str]) -> bool:
    """Return whether `tokens` use the value, and not only the size, of one of `symbols`."""
    return any(
        token in symbols and not (index >= 2 and tokens[index - 2] in _SIZE_FUNCTIONS)
        for index, token in enumerate(tokens)
    )


def find_top_level(tokens: Sequence[str], targets: Collection[str]) -> list[int]:
    """Return the indices of the tokens in `targets` that no bracket encloses."""
    indices, depth = [], 0
    for index, token in enumerate(tokens):
        depth += min(_DEPTH_CHANGE.get(token, 0), 0)
        if depth == 0 and token in targets:
            indices.append(index)
        depth += max(_DEPTH_CHANGE.get(token, 0), 0)
    return indices


def split_top_level(tokens: Tokens, separator: str) -> list[Tokens]:
    bounds = [-1, *find_top_level(tokens, {separator}), len(tokens)]
    return [tokens[start + 1 : end] for start, end in pairwise(bounds)]


def split_assignment(tokens: Tokens) -> tuple[Tokens, Tokens]:
    """Return the two sides of an assignment. For another statement, the left side is empty."""
    indices = find_top_level(tokens, _ASSIGNMENT_OPERATORS)
    return (tokens[: indices[0]], tokens[indices[0] + 1 :]) if indices else ((), tokens)


def get_name(symbol: str) -> str:
    return symbol.partition(LOCAL_SEPARATOR)[0]


@lru_cache(maxsize=32)
def parse_program(program: Program) -> ParsedProgram:
    return _Parser(program).parse_blocks()


def _tokenize_file(program: Program, name: str) -> Iterator[tuple[str, str]]:
    """Yield each token of the file `name` and of its includes, with its location."""
    text, line, offset = program.files[name], 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", offset, match.start())
        offset = match.start()
        if match["include"]:
            yield from _tokenize_file(program, match["include"])
        elif not match["comment"]:
            yield match[0], f"{name}, line {line}"


class _Parser:
    def __init__(self, program: Program) -> None:
        self._pending = deque(_tokenize_file(program, program.name))
        self._result = ParsedProgram()
        self._output = self._result.statements
        self._block = ""
        # Stan forbids shadowing, so a name always refers to its latest declaration.
        self._symbol_by_name: dict[str, str] = {}

    def parse_blocks(self) -> ParsedProgram:
        while self._pending:
            self._block = " ".join(self._read_until("{"))
            self._pending.popleft()
            while self._next_token != "}":
                if self._block == FUNCTIONS_BLOCK:
                    self._parse_function()
                else:
                    self._parse_statement((), is_global=self._block != "model")
            self._pending.popleft()
        return self._result

    @property
    def _next_token(self) -> str:
        return self._pending[0][0]

    def _read_until(self, *terminators: str) -> Tokens:
        tokens = []
        while self._next_token not in terminators:
            tokens.append(self._pending.popleft()[0])
        return tuple(tokens)

    def _read_header(self) -> Tokens:
        """Read a keyword and the parenthesised expression after it."""
        tokens, depth = [self._pending.popleft()[0]], 0
        while depth or len(tokens) == 1:
            tokens.append(self._pending.popleft()[0])
            depth += _DEPTH_CHANGE.get(tokens[-1], 0)
        return tuple(tokens)

    def _resolve_symbols(self, tokens: Tokens) -> Tokens:
        """Replace variables by their symbols. A name before a parenthesis is that of a function."""
        return tuple(
            token if following == "(" else self._symbol_by_name.get(token, token)
            for token, following in zip(tokens, (*tokens[1:], ""), strict=True)
        )

    def _declare_variable(
        self, name: str, tokens: Tokens, location: str, headers: tuple[Statement, ...], *, is_global: bool
    ) -> Statement:
        symbol = name if is_global else f"{name}{LOCAL_SEPARATOR}{len(self._result.declarations)}"
        self._symbol_by_name[name] = symbol
        tokens = self._resolve_symbols(tokens)
        declaration = Statement(tokens, location, self._block, headers, frozenset({symbol}))
        self._result.declarations[symbol] = declaration
        return declaration

    def _parse_function(self) -> None:
        location, signature = self._pending[0][1], self._read_until("{", ";")
        if self._next_token == ";":  # a forward declaration
            self._pending.popleft()
            return
        start = find_top_level(signature, {"("})[-1]
        for argument in filter(None, split_top_level(signature[start + 1 : -1], ",")):
            declaration = self._declare_variable(argument[-1], argument, location, (), is_global=False)
            self._result.arguments |= declaration.writes
        self._output = self._result.functions.setdefault(signature[start - 1], [])
        self._output.append(Statement(self._resolve_symbols(signature), location, self._block))
        self._parse_statement(())
        self._output = self._result.statements

    def _parse_statement(self, headers: tuple[Statement, ...], *, is_global: bool = False) -> None:
        keyword, location = self._pending[0]
        if keyword == "{":
            self._pending.popleft()
            while self._next_token != "}":
                self._parse_statement(headers)
            self._pending.popleft()
        elif keyword == "profile":
            self._read_header()
            self._parse_statement(headers)
        elif keyword == "for":
            tokens = self._read_header()
            header = self._declare_variable(tokens[2], tokens, location, headers, is_global=False)
            self._parse_statement((*headers, header))
        elif keyword in ("if", "while"):
            header = Statement(self._resolve_symbols(self._read_header()), location, self._block, headers)
            self._parse_statement((*headers, header))
            if keyword == "if" and self._next_token == "else":
                self._pending.popleft()
                alternative = Statement(("else", *header.tokens[1:]), location, self._block, headers)
                self._parse_statement((*headers, alternative))
        else:
            tokens = self._read_until(";")
            self._pending.popleft()
            if _TYPE_KEYWORD.fullmatch(keyword):
                type_length = _count_type_tokens(tokens)
                for declarator in split_top_level(tokens[type_length:], ","):
                    declaration = tokens[:type_length] + declarator
                    self._output.append(
                        self._declare_variable(
                            declarator[0], declaration, location, headers, is_global=is_global
                        )
                    )
            elif tokens:
                tokens = self._resolve_symbols(tokens)
                left_side = split_assignment(tokens)[0]
                assigned = left_side if keyword == "(" else left_side[:1]  # a tuple is unpacked
                writes = frozenset(assigned).intersection(self._result.declarations)
                self._output.append(Statement(tokens, location, self._block, headers, writes))


def _count_type_tokens(tokens: Tokens) -> int:
    """Return the length of the type at the start of a declaration, with its constraints and sizes."""
    closers = {"<": ">", "[": "]", "(": ")"}
    index = 0
    while tokens[index] in closers or _TYPE_KEYWORD.fullmatch(tokens[index]):
        if tokens[index] in closers:
            index += find_top_level(tokens[index:], {closers[tokens[index]]})[0]
        index += 1
    return index

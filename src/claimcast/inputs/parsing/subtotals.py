"""The search for groups or products that are the sum of some others, whatever their names.

Each row of `amounts` is a group, and each column a cell. A finding has its group's name in `location.row`.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.findings import Finding, Location
from claimcast.core.formatting import format_list, normalize_name, pluralize, quote_value
from claimcast.core.messages import Message, Text
from claimcast.inputs.parsing.names import is_total, mentions_total

_MAX_EXHAUSTIVE_PARTS = 12  # up to this many possible parts, every subset is tested
_MAX_THOROUGH_RANK = 40  # the full search covers this many of the largest groups, and those named as totals
_MAX_TRIPLE_PARTS = 150
_MIN_MATCHING_SHARE = 0.7  # of the cells: one mistyped increment changes the rest of its origin
_SIZE_TOLERANCE = 3e-3
_COUNT_NAMES = {2: "two", 3: "three", 4: "four", 5: "five"}


def find_subtotals(
    names: Sequence[str], amounts: Floats, role: str, hint: Text, *, force: bool = False
) -> tuple[set[str], list[Finding]]:
    """Return the names of the subtotals among the rows of `amounts`, and the warnings.

    Proportional rows may sum by chance, as 1 + 2 = 3. Their sum gets a warning but is not a subtotal, unless
    it is named as a total or `force` is set. `hint` ends the warning of each subtotal.
    """
    sizes = amounts.sum(axis=1)
    is_named_total = np.array([mentions_total(name) for name in names])
    is_available = np.ones(len(names), dtype=bool)
    subtotals: set[str] = set()
    findings: list[Finding] = []
    for rank, row in enumerate(np.lexsort((~is_named_total, -sizes)).tolist()):
        total, name, is_named = amounts[row], names[row], bool(is_named_total[row])
        is_available[row] = False
        if np.count_nonzero(total) < 3 or len(np.unique(total)) < 3 or sizes[row] <= 0:
            continue
        is_thorough = is_named or rank < _MAX_THOROUGH_RANK
        available = np.flatnonzero(is_available)
        proposals = _propose_parts(amounts, sizes, row, available[sizes[available] > 0], is_thorough)
        if is_named:  # "Motor total" most likely sums the groups named Motor
            proposals = chain([_find_similar_names(names, row, available)], proposals)
        parts = next((parts for parts in proposals if _is_exact_sum(total, amounts[parts])), None)

        is_inexact = False
        if parts is not None:
            proportional = np.outer(sizes[parts] / sizes[row], total)
            is_proportional = (
                np.abs(amounts[parts] - proportional) <= _compute_tolerance(total, len(parts))
            ).all()
            is_subtotal = is_named or force or not is_proportional
            is_suspect = len(names) <= _MAX_EXHAUSTIVE_PARTS and not findings and len(parts) < len(names) - 1
            suspicion = f"as large as {_describe_sum(names, parts)}. If it is their total, remove it."
        else:
            approximation = _find_approximate_parts(amounts, row, available) if is_thorough else None
            if approximation is None:
                continue
            parts, mismatch_count = approximation
            is_inexact = mismatch_count > 0 and len(parts) > 1
            is_total_of_one = is_named and (len(names) == 2 or not is_total(name))
            is_subtotal = not mismatch_count and (len(parts) > 1 or is_total_of_one)
            is_suspect = len(parts) > 1 or bool(np.ptp(sizes) > 0)  # if all are copies, none is a total
            exception = f", except in {pluralize(mismatch_count, 'cell')}" if mismatch_count else ""
            suspicion = f"{_describe_sum(names, parts)}{exception}. If it is a total or a copy, remove it."

        subject, location = f"{role} {quote_value(name)}", Location(row=name)
        if is_subtotal:
            subtotals.add(name)
            statement = f"Left out the {subject}: it is {_describe_sum(names, parts)}."
            message = Message(statement, " ", hint) if hint else Message(statement)
            findings.append(Finding("subtotal-omitted", message, location=location))
        elif is_inexact:
            findings.append(Finding("inexact-subtotal", f"The {subject} is {suspicion}", location=location))
        elif is_suspect:
            findings.append(Finding("possible-subtotal", f"The {subject} is {suspicion}", location=location))
    return subtotals, findings or check_largest_group(names, sizes, role)


def check_largest_group(names: Sequence[str], sizes: Floats, role: str) -> list[Finding]:
    """Return a warning if the largest of `sizes` equals the sum of the others, though its cells do not."""
    largest = int(sizes.argmax())
    if (sizes > 0).sum() < 3 or abs(2 * sizes[largest] - sizes.sum()) > 0.001 * sizes[largest]:
        return []
    message = (
        f"The {role} {quote_value(names[largest])} is as large as all the others together. "
        "If it is their total, remove it."
    )
    return [Finding("possible-subtotal", message, location=Location(row=names[largest]))]


def _compute_tolerance(total: Floats, part_count: int) -> Floats:
    """Return the largest difference that rounding can cause between `total` and the sum of its parts."""
    return 2e-4 * np.abs(total) + min(0.51 * (part_count + 1), 2e-3 * np.abs(total).mean())


def _is_exact_sum(total: Floats, parts: Floats) -> bool:
    """Return whether the rows of `parts` sum to `total`, with at least two well above the rounding error."""
    tolerance = _compute_tolerance(total, len(parts))
    if (np.abs(parts.sum(axis=0) - total) > tolerance).any():
        return False
    return bool((np.abs(parts) > 5 * tolerance).any(axis=1).sum() >= 2)


def _describe_sum(names: Sequence[str], parts: Ints) -> str:
    part_names = format_list((quote_value(names[part]) for part in parts.tolist()), 5)
    if len(parts) == 1:
        return f"the same as {part_names}"
    return f"the sum of {_COUNT_NAMES.get(len(parts), len(parts))} others, {part_names}"


def _find_similar_names(names: Sequence[str], row: int, candidates: Ints) -> Ints:
    tokens = set(normalize_name(names[row]).split())
    matches = [other for other in candidates.tolist() if tokens & set(normalize_name(names[other]).split())]
    return np.array(matches, dtype=np.int64)


def _enumerate_subsets(count: int) -> Bools:
    return (np.arange(2**count)[:, None] >> np.arange(count)) % 2 == 1


def _find_approximate_parts(amounts: Floats, row: int, candidates: Ints) -> tuple[Ints, int] | None:
    """Return the neighbours that sum to `row` in most cells, and the number of cells in which they do not.

    This finds what sizes alone cannot: a total with a mistyped cell, with a negative part, or of one part.
    """
    total = amounts[row]
    cells = np.unique(total, return_index=True)[1]
    cells = cells[total[cells] != 0][:: len(cells) // 40 + 1]  # a sample of up to 40 distinct values
    if len(cells) < 8 or not len(candidates):
        return None
    nearest_first = np.argsort(np.abs(candidates - row), kind="stable")
    neighbours = np.sort(candidates[nearest_first[:_MAX_EXHAUSTIVE_PARTS]])
    subsets = _enumerate_subsets(len(neighbours))[1:]
    errors = np.abs(subsets @ amounts[np.ix_(neighbours, cells)] - total[cells])
    matching_shares = (errors <= _compute_tolerance(total, 2)[cells]).mean(axis=1)
    best = np.lexsort((subsets.sum(axis=1), -matching_shares))[0]
    if matching_shares[best] < _MIN_MATCHING_SHARE:
        return None
    parts = neighbours[subsets[best]]
    mismatches = np.abs(amounts[parts].sum(axis=0) - total) > _compute_tolerance(total, len(parts))
    return parts, int(mismatches.sum())


def _match_size(sums: Floats, size: float) -> Ints:
    return np.flatnonzero(np.abs(sums - size) <= _SIZE_TOLERANCE * size)


def _propose_parts(
    amounts: Floats, sizes: Floats, row: int, candidates: Ints, is_thorough: bool
) -> Iterator[Ints]:
    """Yield sets of `candidates` that may sum to `row`, the most likely first."""
    total, size = amounts[row], sizes[row]
    for neighbours in (candidates[candidates < row][::-1], candidates[candidates > row]):
        for last in _match_size(sizes[neighbours].cumsum(), size)[:3]:
            yield np.sort(neighbours[: last + 1])
    if not is_thorough:
        return
    if len(_match_size(sizes[candidates].sum(keepdims=True), size)):
        yield candidates
    candidates = candidates[(amounts[candidates] <= total + 0.02 * np.abs(total).max()).all(axis=1)]
    if 1 < len(candidates) <= _MAX_EXHAUSTIVE_PARTS:
        subsets = _enumerate_subsets(len(candidates))
        subsets = subsets[_match_size(subsets @ sizes[candidates], size)]
        for subset in subsets[np.argsort(subsets.sum(axis=1), kind="stable")]:
            yield candidates[subset]
    elif len(candidates) > 1:
        cells = np.flatnonzero(total)[:: np.count_nonzero(total) // 400 + 1]  # a sample of up to 400
        sample = amounts[np.ix_(candidates, cells)]
        for indexes in _propose_pair_and_triple(sample[:, :12], total[cells][:12], sizes[candidates], size):
            yield np.unique(candidates[indexes])
        if len(candidates) < len(cells):
            weights = np.linalg.lstsq(sample.T, total[cells], rcond=None)[0]
            yield candidates[weights > 0.5]


def _propose_pair_and_triple(sample: Floats, target: Floats, sizes: Floats, size: float) -> Iterator[Ints]:
    """Yield the pair, then the triple, of rows of `sample` that have `size` and sum closest to `target`."""
    order = np.argsort(sizes)
    prefixes = [order[:, None]]
    if len(sizes) < _MAX_TRIPLE_PARTS:
        prefixes.append(np.column_stack(np.triu_indices(len(sizes), 1)))
    for prefix in prefixes:
        # The other members determine the size of the last, so a binary search finds it.
        ranks = np.searchsorted(sizes[order], size - sizes[prefix].sum(axis=1))
        sets = np.vstack([np.c_[prefix, order[(ranks - shift).clip(0, len(order) - 1)]] for shift in (0, 1)])
        sets = sets[_match_size(sizes[sets].sum(axis=1), size)]
        if len(sets):
            yield sets[np.abs(sample[sets].sum(axis=1) - target).sum(axis=1).argmin()]

"""A GAPC model's parameters as one vector, and its derivatives as sums over rows, columns and diagonals."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from claimcast.core.arrays import Bools, Floats, Ints
from claimcast.core.errors import InputError
from claimcast.projection.estimate import Terms, compute_cohort_indices

_MAX_PARAMETERS = 3000
_RANK_TOLERANCE = 1e-10
_COFACTORS = {"beta": "kappa", "kappa": "beta", "beta0": "gamma", "gamma": "beta0"}
_AXES = {"alpha": "age", "beta": "age", "beta0": "age", "kappa": "year", "gamma": "cohort"}


class Block(NamedTuple):
    """Consecutive parameters: one for each age, year or cohort."""

    name: str
    term: int
    span: slice


class Ranks(NamedTuple):
    """The numbers of parameters that the cells determine."""

    linear: int
    total: int

    @property
    def nonlinear(self) -> int:
        return self.total - self.linear


class PivotedCholesky:
    """The factor of a semi-definite matrix. `solve` sets redundant unknowns to zero."""

    def __init__(self, matrix: Floats, tolerance: float = 1e-12) -> None:
        diagonal = matrix.diagonal()
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
        scaled = matrix * scale
        scaled *= scale[:, None]
        factor, order, self.rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, lower=1, overwrite_a=1)
        self._pivots = order[: self.rank] - 1
        self._lower = np.asfortranarray(factor[: self.rank, : self.rank])
        self._scale = scale[self._pivots, None]

    def solve(self, right_side: Floats) -> Floats:
        columns = right_side.reshape(len(right_side), -1)
        solution = np.zeros_like(columns)
        if self.rank:
            scaled = lapack.dpotrs(self._lower, self._scale * columns[self._pivots], lower=1)[0]
            solution[self._pivots] = self._scale * scaled
        return solution.reshape(right_side.shape)


class Design:
    """A model's terms on a grid of ages and years. A free age function is a row of NaN.

    The vector starts with `linear_size` linear parameters. The others are the indexes that multiply a free
    age function. Conditional on those, the model is a generalised linear one.
    """

    def __init__(self, static: bool, period: Floats, cohort: Floats | None, ages: Ints, used: Bools) -> None:
        self.static, self.period, self.cohort, self.ages, self.used = static, period, cohort, ages, used
        self.is_free = np.isnan(period[:, 0])
        self.fixed_period = period[~self.is_free]
        self.has_free_cohort = cohort is not None and bool(np.isnan(cohort[0]))
        age_count, year_count = used.shape
        self.cohort_indices = compute_cohort_indices(ages, year_count)
        rows, columns = np.meshgrid(np.arange(age_count), np.arange(year_count), indexing="ij")
        self._indices: dict[str, Ints] = {"age": rows, "year": columns, "cohort": self.cohort_indices}
        self.years_used = np.any(used, axis=0)
        cohort_count = 0 if cohort is None else int(self.cohort_indices.max()) + 1
        is_informative = used if cohort is None else used & (cohort != 0)[:, None]
        self.cohorts_used = np.isin(np.arange(cohort_count), self.cohort_indices[is_informative])

        linear, nonlinear = self._list_blocks()
        lengths = {"age": age_count, "year": year_count, "cohort": cohort_count}
        self.blocks: list[Block] = []
        self.size = 0
        for name, term in linear + nonlinear:
            self.blocks.append(Block(name, term, slice(self.size, self.size + lengths[_AXES[name]])))
            self.size = self.blocks[-1].span.stop
        self._linear_blocks = self.blocks[: len(linear)]
        self.linear_size = self._linear_blocks[-1].span.stop
        if self.size > _MAX_PARAMETERS:
            raise InputError(
                f"On this table the model has {self.size:,} parameters, and the limit is "
                f"{_MAX_PARAMETERS:,}. Select fewer ages or years."
            )

    def _list_blocks(self) -> tuple[list[tuple[str, int]], list[tuple[str, int]]]:
        """Return the name and the term of each linear block, and of each nonlinear one."""
        free_terms = np.flatnonzero(self.is_free).tolist()
        linear = [("alpha", 0)] if self.static else []
        linear += [("beta", term) for term in free_terms]
        linear += [("kappa", term) for term in np.flatnonzero(~self.is_free).tolist()]
        nonlinear = [("kappa", term) for term in free_terms]
        if self.has_free_cohort:
            linear.append(("beta0", 0))
            nonlinear.append(("gamma", 0))
        elif self.cohort is not None:
            linear.append(("gamma", 0))
        return linear, nonlinear

    def unpack(self, vector: Floats) -> Terms:
        batch_shape, (age_count, year_count) = vector.shape[:-1], self.used.shape
        terms = Terms(
            np.zeros((*batch_shape, age_count)),
            np.empty((*batch_shape, *self.period.shape)),
            np.empty((*batch_shape, len(self.period), year_count)),
            np.empty((*batch_shape, age_count)),
            np.empty((*batch_shape, len(self.cohorts_used))),
        )
        terms.beta[:] = self.period
        terms.beta0[:] = 0 if self.cohort is None else self.cohort
        for block in self.blocks:
            _get_view(terms, block.name, block.term)[:] = vector[..., block.span]
        return terms

    def compute_predictor(self, vector: Floats) -> Floats:
        return self.unpack(vector).compute_predictor(self.cohort_indices)

    def compute_predictor_change(self, terms: Terms, step: Floats) -> Floats:
        """Return the first-order change of the predictor for a `step` of the vector."""
        changes = (
            step[block.span.start + self._get_indices(block)] * self._compute_derivative(terms, block)
            for block in self.blocks
        )
        return sum(changes, np.zeros(self.used.shape))

    def compute_gradient(self, terms: Terms, score: Floats) -> Floats:
        """Return J' `score`, for the Jacobian J of the predictor. Accepts replicates."""
        score_by_year = terms.beta @ score
        sums = []
        for name, term, _ in self.blocks:
            if name == "kappa":
                sums.append(score_by_year[..., term, :])
            elif name == "gamma":
                cell_scores = (score * terms.beta0[..., None]).reshape(*score.shape[:-2], -1)
                sums.append((self._cohort_indicator @ cell_scores.T).T)
            elif name == "beta0":
                sums.append(np.vecdot(score, terms.gamma[..., self.cohort_indices]))
            elif name == "beta":
                sums.append((score @ terms.kappa[..., term, :, None])[..., 0])
            else:
                sums.append(score @ np.ones(score.shape[-1]))
        return np.concatenate(sums, axis=-1)

    def compute_information(self, terms: Terms, weights: Floats, *, linear_only: bool = False) -> Floats:
        """Return J' W J, without forming the Jacobian J."""
        blocks = self._linear_blocks if linear_only else self.blocks
        matrix = np.zeros((blocks[-1].span.stop,) * 2)
        derivatives = [self._compute_derivative(terms, block) for block in blocks]
        for index, (first, first_derivative) in enumerate(zip(blocks, derivatives, strict=True)):
            weighted = weights * first_derivative
            for second, second_derivative in zip(blocks[index:], derivatives[index:], strict=True):
                submatrix = self._cross_tabulate(first, second, weighted * second_derivative)
                matrix[first.span, second.span], matrix[second.span, first.span] = submatrix, submatrix.T
        return matrix

    def compute_bilinear_curvature(self, score: Floats) -> Floats:
        """Return the expected less the observed information, linear parameters by nonlinear ones."""
        matrix = np.zeros((self.linear_size, self.size))
        blocks_by_key = {(block.name, block.term): block for block in self.blocks}
        for block in self.blocks[len(self._linear_blocks) :]:
            cofactor = blocks_by_key[_COFACTORS[block.name], block.term]
            matrix[cofactor.span, block.span] = self._cross_tabulate(cofactor, block, score)
        return matrix[:, self.linear_size :]

    @cached_property
    def ranks(self) -> Ranks:
        # Any point in general position has the largest rank. This one is fixed, and affects no result.
        terms = self.unpack(np.random.default_rng(0).standard_normal(self.size))
        matrix = self.compute_information(terms, self.used.astype(float))
        total = PivotedCholesky(matrix, _RANK_TOLERANCE).rank
        if self.linear_size == self.size:
            return Ranks(total, total)
        linear_matrix = matrix[: self.linear_size, : self.linear_size]
        return Ranks(PivotedCholesky(linear_matrix, _RANK_TOLERANCE).rank, total)

    @cached_property
    def _cohort_indicator(self) -> sparse.csr_array:
        cell_count = self.cohort_indices.size
        return sparse.csr_array((np.ones(cell_count), (self.cohort_indices.ravel(), np.arange(cell_count))))

    def _get_indices(self, block: Block) -> Ints:
        """Return the index of each cell's parameter within `block`."""
        return self._indices[_AXES[block.name]]

    def _compute_derivative(self, terms: Terms, block: Block) -> Floats:
        """Return the derivative of each cell's predictor with respect to its parameter in `block`."""
        if block.name == "alpha":
            return np.ones(1)
        cofactor = _get_view(terms, _COFACTORS[block.name], block.term)
        if block.name == "beta0":
            return cofactor[self.cohort_indices]
        return cofactor if block.name == "beta" else cofactor[:, None]

    def _cross_tabulate(self, first: Block, second: Block, values: Floats) -> Floats:
        """Sum `values` by their parameters in two blocks. Any two of age, year and cohort identify a cell."""
        rows, columns = self._get_indices(first), self._get_indices(second)
        if rows is columns:
            return np.diag(np.asarray(np.bincount(rows.ravel(), values.ravel()), dtype=float))
        table = np.zeros((first.span.stop - first.span.start, second.span.stop - second.span.start))
        table[rows, columns] = values
        return table


def _get_view(terms: Terms, name: str, term: int) -> Floats:
    array = getattr(terms, name)
    return array[..., term, :] if name in ("beta", "kappa") else array

"""Moves between the latent tables x that give the same recorded counts x @ A, found on the host.

A basis of the integer null space reaches every whole-number solution, but perhaps only by way of negative counts.
Moves that never need those are a Markov basis (Diaconis and Sturmfels 1998, Annals of Statistics 26:363-397). Two
kinds are known to be one:

  unit    Where each recorded count has a latent cell that gives it and nothing else, the moves that break each other
          cell into those. They take any table to the one with unit cells alone (Schofield and Bonner 2015,
          Biometrics 71:1070-1080), through larger totals, so a bound on the total may cut the way.
  Graver  The null vectors that are no sum of two others with the same signs. Between two tables they give a path on
          which each count is monotone, and the total too, for it is carried as one more coordinate.
"""

import numpy as np

MOST_WORK = 5_000_000_000
"""In comparisons of entries: a second or so."""
MOST_GRAVER_MOVES = 1_000
MOST_TABLES = 20_000
MOST_PARTIAL_CELLS = 20_000_000


def lattice(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis of the integer null space, and a map from recorded counts to a whole, perhaps negative, solution.

    Rows are reduced by Euclid's algorithm. The simplest row is the pivot, which gives the unit moves if there are any.
    """
    reduced, combination = matrix.astype(np.int64), np.eye(len(matrix), dtype=np.int64)
    weight, is_open = matrix.sum(1), np.ones(len(matrix), bool)
    for column in range(matrix.shape[1]):
        while len(rows := np.flatnonzero(is_open & (reduced[:, column] != 0))):
            pivot = rows[np.lexsort((weight[rows], np.abs(reduced[rows, column])))[0]]
            others = rows[rows != pivot]
            times = (reduced[others, column] // reduced[pivot, column])[:, None]
            reduced[others] -= times * reduced[pivot]
            combination[others] -= times * combination[pivot]
            if not reduced[others, column].any():
                is_open[pivot] = False
                break
    return combination[is_open], np.linalg.pinv(reduced[~is_open]) @ combination[~is_open]


def has_unit_cells(matrix: np.ndarray) -> bool:
    return bool(np.array_equal(matrix[matrix.sum(1) == 1].any(0), matrix.any(0)))


def graver_basis(basis: np.ndarray) -> np.ndarray | None:
    """One of each pair of signs, by Pottier's completion (1996), or None if that is too much work."""
    pending = np.column_stack([basis, basis.sum(1)])
    found, paired, work = pending[:0], 0, 0
    while len(pending) or paired < len(found):
        if not len(pending):
            # A sum of two with the same signs reduces to nothing, so only the others can add anything.
            vector, earlier = found[paired], found[:paired]
            pending, paired = vector + earlier[np.any(earlier * vector < 0, 1)], paired + 2
            continue
        work += (len(pending) + 50) * (len(found) + 50) * (pending.shape[1] + 20)
        if work > MOST_WORK or len(found) > 2 * MOST_GRAVER_MOVES:
            return None
        wholes, parts = _parts_within(pending, found)
        if len(wholes):
            reducible, first = np.unique(wholes, return_index=True)
            pending[reducible] -= found[parts[first]]
            pending = pending[pending.any(1)]
        else:
            shortest = pending[np.argmin(np.abs(pending).sum(1))]
            found = np.concatenate([found, [shortest, -shortest]])
    return found[::2][np.bincount(_parts_within(found[::2], found)[0]) == 1, :-1]


def _parts_within(wholes: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows in which the part has the whole's signs, and no larger entry."""
    lacks = np.concatenate([wholes <= 0, wholes >= 0], 1).astype(np.float32)
    needs = np.concatenate([parts > 0, parts < 0], 1).astype(np.float32)
    whole, part = np.nonzero(lacks @ needs.T == 0)
    fits = np.all(np.abs(parts[part]) <= np.abs(wholes[whole]), 1)
    return whole[fits], part[fits]


def includes(moves: np.ndarray, others: np.ndarray) -> bool:
    """Whether each of `others` is among `moves`, with either sign."""
    known = {move.tobytes() for move in np.concatenate([moves, -moves]).astype(np.int64)}
    return all(move.tobytes() in known for move in others.astype(np.int64))


def smallest_table(matrix: np.ndarray, counts: np.ndarray, at_least: float = 0) -> np.ndarray | None:
    """The table with the least total, from `at_least` up, that gives the counts. None if no table does."""
    from scipy.optimize import LinearConstraint, milp

    ones = np.ones(len(matrix))
    constraints = [LinearConstraint(matrix.T, counts, counts), LinearConstraint(ones, at_least)]
    best = milp(ones, constraints=constraints, integrality=ones, options={"mip_rel_gap": 0})
    return None if best.x is None else np.round(best.x)


def all_tables(matrix: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Every table that gives the counts, or None if there are too many. No row of `matrix` may be zero."""
    order = np.argsort(-matrix.sum(1), kind="stable")
    tables, left = np.zeros((1, 0), np.int64), counts.astype(np.int64)[None]
    for position, row in enumerate(matrix[order]):
        most = (left[:, row > 0] // row[row > 0]).min(1)
        # What no later cell can give, this one must.
        is_last = (row > 0) & ~matrix[order[position + 1 :]].any(0)
        least = most if is_last.any() else np.zeros_like(most)
        choices = most - least + 1
        if choices.sum() * sum(matrix.shape) > MOST_PARTIAL_CELLS:
            return None
        parent = np.repeat(np.arange(len(tables)), choices)
        count = least[parent] + np.arange(len(parent)) - (np.cumsum(choices) - choices)[parent]
        tables, left = np.column_stack([tables[parent], count]), left[parent] - count[:, None] * row
        done = ~left[:, is_last].any(1)
        tables, left = tables[done], left[done]
    tables = tables[~left.any(1)][:, np.argsort(order)]
    return tables if len(tables) <= MOST_TABLES else None


def count_components(tables: np.ndarray, moves: np.ndarray) -> int:
    """Into how many separate sets the moves divide the tables."""
    import pandas as pd
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    # A random linear hash, which wraps around, tells the tables apart and commutes with a move.
    hashing = np.random.default_rng(0).integers(2**63, size=tables.shape[1])
    codes = tables.astype(np.int64) @ hashing
    index, edges = pd.Index(codes), [np.zeros((2, 0), int)]
    for shift in moves.astype(np.int64) @ hashing:
        reached = index.get_indexer(codes + shift)
        edges.append(np.stack([np.flatnonzero(reached >= 0), reached[reached >= 0]]))
    start, end = np.concatenate(edges, 1)
    return connected_components(coo_array((np.ones(len(start)), (start, end)), (len(tables),) * 2), False)[0]

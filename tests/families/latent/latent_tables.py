"""Brute force over whole latent tables, as the oracle of the three latent multinomial models."""

import itertools
from collections import Counter

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln

FALSE_ALARM = 1e-4
BATCHES = 80


def ghost_records(history):
    own = "".join("1" if code == "1" else "0" for code in history)
    ghosts = ["0" * at + "1" + "0" * (len(history) - at - 1) for at, code in enumerate(history) if code == "2"]
    return [own] * ("1" in own) + ghosts


def sided_records(history):
    if "4" in history:
        return [history]
    sides = ("".join(side if code in (side, "3") else "0" for code in history) for side in "12")
    return [record for record in sides if record.strip("0")]


def histories(codes, occasions):
    return ["".join(cell) for cell in itertools.product(codes, repeat=occasions)]


def as_array(records):
    return np.array([[int(code) for code in record] for record in records])


def latent_tables(records, codes, records_of):
    """Every Counter of the latent histories, but for the blank one, that leaves exactly these records."""
    cells = [(each, Counter(records_of(each))) for each in histories(codes, len(records[0]))[1:]]
    cells = [(history, left) for history, left in cells if left <= Counter(records)]

    def extend(start, wanted):
        if not wanted:
            yield Counter()
        for at, (history, left) in enumerate(cells[start:], start):
            if left <= wanted:
                yield from (rest + Counter([history]) for rest in extend(at, wanted - left))

    return list(extend(0, Counter(records)))


def with_sizes(tables, sizes, occasions):
    """For each table and possible N: N, the table, its log multinomial coefficient, and counts [code, occasion]."""
    for table in tables:
        by_code = sum(count * (as_array([cell]) == np.arange(5)[:, None]) for cell, count in table.items())
        for size in (size for size in sizes if size >= table.total()):
            unseen = size - table.total()
            log_ways = gammaln(size + 1) - gammaln(np.array([unseen, *table.values()]) + 1).sum()
            yield size, table, log_ways, by_code + np.outer(np.arange(5) == 0, np.full(occasions, unseen))


def log_uniform_integral(successes, failures):
    return np.sum(betaln(successes + 1, failures + 1))


def normalised(weighted):
    """Probabilities by state, from pairs of a state and a log weight."""
    states, logs = zip(*weighted, strict=True)
    weights, exact = np.exp(np.array(logs) - max(logs)), Counter()
    for state, weight in zip(states, weights / weights.sum(), strict=True):
        exact[state] += weight
    return exact


def assert_means(draws, expected):
    """A t test on batch means for each column, with a false-alarm rate of FALSE_ALARM over all of them."""
    means = np.reshape(draws, (BATCHES, -1, len(expected))).mean(1)
    errors = np.abs(means.mean(0) - expected) / (means.std(0, ddof=1) / np.sqrt(BATCHES) + 1e-12)
    assert errors.max() < stats.t.isf(FALSE_ALARM / 2 / len(expected), BATCHES - 1), errors


def assert_distribution(columns, exact):
    """The draws, as one array for each entry of a state, visit only possible states, and the common ones as often."""
    draws = np.column_stack([np.reshape(column, (np.size(columns[0]), -1)) for column in columns])
    assert set(map(tuple, draws.tolist())) <= set(exact)
    common = [state for state, probability in exact.items() if probability > 0.01]
    assert len(common) > 1
    assert_means((draws[:, None] == np.array(common)).all(2), [exact[state] for state in common])


def is_connected(edges, states):
    """Whether each state leads to every other."""
    from scipy.sparse.csgraph import connected_components

    place = {state: at for at, state in enumerate(states)}
    graph = np.zeros((len(place), len(place)))
    for start, end in edges:
        graph[place[start], place[end]] = 1
    return connected_components(graph, connection="strong")[0] == 1

"""ESS of N for each CPU second under model Mt,alpha: jaxeco against the scheme of Link and Barker (2010, section 10.3).

    python scripts/benchmark_latent.py [MODEL.toml]

The model needs p = "~ time", uniform priors on p and alpha, and a DiscreteUniform prior on N. Both samplers are
compiled whole, and both times count warm-up and leave out compilation. It exits 1 if the ratio is below the target, or
if the two posterior means of N disagree.

The book's scheme steps along each basis vector of the null space in turn, with its errors mended: alpha's full
conditional counts right and wrong identifications, and a step widens after an acceptance. Its basis is the one that
breaks each latent history into its records, which is a Markov basis. A step reads and writes only the cells it changes.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import numpy as np

import jaxeco as je
from jaxeco.inference.convergence import diagnose
from jaxeco.xla_flags import request_fused_loops

request_fused_loops()

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
from jax import Array  # noqa: E402

from jaxeco.families.latent.chances import draw_shares  # noqa: E402
from jaxeco.families.latent.latent_multinomial.moves import Moves  # noqa: E402
from jaxeco.terms.gamma import log_factorial  # noqa: E402

TARGET, CHAINS = 20, 4
DEFAULT_MODEL = Path(__file__).resolve().parents[1] / "models" / "misidentification.toml"


def book_basis(occasions: int) -> tuple[np.ndarray, np.ndarray]:
    """The 3^T latent histories, and a basis vector for the blank one and for each that holds a misidentification."""
    histories = np.array(list(itertools.product(range(3), repeat=occasions)))
    place = 3 ** np.arange(occasions)[::-1]
    basis = np.eye(len(histories), dtype=int)
    for vector, history in zip(basis[1:], histories[1:], strict=True):
        vector[(history == 1) @ place] -= (history == 1).any()
        vector[place[history == 2]] -= 1
    return histories, basis[basis.any(1)]


def book_chain(key: Array, start: Array, histories: np.ndarray, moves: Moves, bound: float, sweeps: int) -> Array:
    """N after each sweep. The steps are tuned during the first twentieth."""
    codes = np.stack([histories == code for code in range(3)]).astype(float)

    def sweep(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        table, widths = state
        chance_key, move_key = jax.random.split(jax.random.fold_in(key, number))
        missed, right, wrong = (codes * table[:, None]).sum(1)
        trials = jnp.stack([jnp.append(right + wrong, right.sum()), jnp.append(missed, wrong.sum())])
        log_yes, log_no = jnp.log(draw_shares(chance_key, trials + 1))
        by_code = jnp.stack([log_no[:-1], log_yes[:-1] + log_yes[-1], log_yes[:-1] + log_no[-1]])
        log_cells = (codes * by_code[:, None]).sum((0, 2))
        luck = jax.random.uniform(move_key, (2, len(widths)))
        steps = jnp.floor(2 * luck[0] * jnp.ceil(widths)) - jnp.ceil(widths)
        changes = (steps + (steps >= 0))[:, None] * moves.changes

        def step(state: tuple[Array, Array], inputs: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (table, size), (cells, change, log_luck) = state, inputs
            counts, resized = table[cells], size + change.sum()

            def log_ratio() -> Array:
                by_cell = log_factorial(counts) - log_factorial(counts + change) + change * log_cells[cells]
                return log_factorial(resized) - log_factorial(size) + by_cell.sum()

            feasible = jnp.all(counts + change >= 0) & (resized <= bound)
            accept = log_luck < jax.lax.cond(feasible, log_ratio, lambda: jnp.array(-jnp.inf))
            moved = counts + accept * change

            def write(entry: Array, table: Array) -> Array:
                return jax.lax.dynamic_update_index_in_dim(table, moved[entry], cells[entry], 0)

            return (jax.lax.fori_loop(0, accept * len(cells), write, table), jnp.where(accept, resized, size)), accept

        (table, size), accepted = jax.lax.scan(step, (table, table.sum()), (moves.cells, changes, jnp.log(luck[1])))
        tuned = jnp.maximum(widths * jnp.where(accepted, 1 / 0.95, 0.95), 0.5)
        return (table, jnp.where(number < sweeps // 20, tuned, widths)), size

    return jax.lax.scan(sweep, (start, jnp.ones(len(moves.cells))), jnp.arange(sweeps))[1]


def run_book(captures: np.ndarray, freq: np.ndarray, bound: float, sweeps: int) -> tuple[np.ndarray, float]:
    """Draws of N after a burn-in of one in eleven, as in the book, and the CPU seconds."""
    histories, basis = book_basis(captures.shape[1])
    start = np.bincount(captures @ 3 ** np.arange(captures.shape[1])[::-1], freq, len(histories))
    if start.sum() > bound:
        sys.exit("The book's scheme starts with no ghosts, so the bound on N must be at least the number of records.")
    with jax.enable_x64(True):
        keys = [jax.random.key(number) for number in range(CHAINS)]
        chain = jax.jit(lambda key, table: book_chain(key, table, histories, Moves.of(basis), bound, sweeps))
        compiled = chain.lower(keys[0], start).compile()
        began = time.process_time()
        sizes = np.stack([np.asarray(compiled(key, start)) for key in keys])
    return sizes[:, sweeps // 11 :], time.process_time() - began


def report(name: str, sizes: np.ndarray, seconds: float) -> tuple[float, float]:
    """Print a line, and return the ESS for each CPU second and the Monte Carlo error."""
    found = {key: float(value) for key, value in diagnose(sizes.astype(float)).items()}
    print(
        f"{name:7} N {sizes.mean():.2f} +- {found['mcse']:.2f}, sd {sizes.std():.2f}, R-hat {found['r_hat']:.3f}, "
        f"ESS {found['ess_bulk']:,.0f} in {seconds:.2f} CPU s: {found['ess_bulk'] / seconds:,.0f} a second"
    )
    return found["ess_bulk"] / seconds, found["mcse"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", nargs="?", type=Path, default=DEFAULT_MODEL)
    parser.add_argument("--sweeps", type=int, default=110_000, help="of the book's scheme, in each of four chains")
    arguments = parser.parse_args()
    model = je.read_model(arguments.model)
    survey = model.survey()
    fit = model.fit(chains=CHAINS, draws=2500, quiet=True)
    ours = fit.tree["posterior"]["N"].values
    bound = float(model.bind(survey).total.second)
    book, seconds = run_book(
        survey.observed["captures"].values, survey.observed["freq"].values, bound, arguments.sweeps
    )
    (speed, error), (book_speed, book_error) = (
        report("jaxeco", ours, fit.run["cpu_seconds"]["sample"]),
        report("book", book, seconds),
    )
    agree = abs(ours.mean() - book.mean()) < 4 * np.hypot(error, book_error)
    print(f"ratio {speed / book_speed:.1f} (target {TARGET}); the means {'agree' if agree else 'DISAGREE'}")
    return int(speed / book_speed < TARGET or not agree)


if __name__ == "__main__":
    sys.exit(main())

"""The steps of a calibration, from a model and its targets to a `Fit`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from calibration.fitting import diagnostics, summary, tables
from calibration.fitting import holdout as holding
from calibration.fitting.descent import METHODS
from calibration.fitting.fit import Fit
from calibration.fitting.fitted_model import write_fit
from calibration.fitting.problem import Problem
from calibration.fitting.search import search, valid_starts
from calibration.fitting.spread import Spread, find_spread
from calibration.modelling import record_of, variant
from calibration.targets.reading import TargetSource
from jaxsim import options
from jaxsim.analysis.row_indexes import find_picks
from jaxsim.engines.scenarios import Cohorts
from jaxsim.errors import ModelError, unknown
from jaxsim.model.load import Model, ModelSource, as_model
from jaxsim.model.scenario import BASE

MOST_STARTS, MOST_ITERATIONS, MOST_SAMPLES = 256, 1_000_000, 100_000
USUAL_SAMPLES = 1_000
_MOST_CARRIED = 4_000  # samples that the fitted model keeps


def calibrate(
    model: ModelSource,
    targets: TargetSource | None = None,
    *,
    method: str = "lbfgs",
    starts: int = 8,
    iterations: int = 5_000,
    holdout: float | None = None,
    posterior: bool = False,
    samples: int | None = None,
    seed: int = 1,
    progress: Callable[[float], None] | None = None,
) -> Fit:
    """Fit what `[calibration]` sets free to `targets`: a file, a DataFrame or a declaration.

    `method` is "lbfgs" or "adam". Each of the `starts` takes at most so many `iterations`. Targets
    from the year `holdout` on are forecast and not fitted. With `posterior`, four chains take so
    many `samples` each (1,000). `progress` is called with the share of the work done.

        fit = calibration.calibrate("model.toml", "targets.csv")
        fit.converged, fit.estimates, jaxsim.run(fit.model, draws=1000)
    """
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    starts = options.whole_number("starts", starts, 1, MOST_STARTS)
    iterations = options.whole_number("iterations", iterations, 1, MOST_ITERATIONS)
    idle = ["'samples' has no effect without 'posterior'"] * (samples is not None and not posterior)
    samples = USUAL_SAMPLES if samples is None else samples
    samples = options.whole_number("samples", samples, 20, MOST_SAMPLES)
    seed = options.whole_number("seed", seed, 0, 2**64)
    model, random = as_model(model), np.random.default_rng(seed)
    problem = Problem(model, targets, holdout)
    space, table = problem.space, problem.targets.table
    tell, share = _never_back(progress), 0.2 if posterior else 0.5

    with jax.enable_x64(True):
        whole = problem.objective(starts)
        for objective in filter(None, (problem.shortened_objective(starts), whole)):
            points, is_idle = valid_starts(objective, problem.measures, random)
            arrivals = search(objective, points, method, iterations, lambda d: tell(share * d))
            best = arrivals[0].basin
            if objective is whole or not whole.why_invalid(best.point):  # in the later years
                break
        converged, mixing = best.is_optimum, {}
        failures = [] if converged else [diagnostics.failure(objective, arrivals[0], iterations)]
        spread = Spread(space, best)
        doubts: list[str] = []
        notes = [*problem.notes, *diagnostics.other_starts(arrivals)]
        if converged and posterior:
            from calibration.fitting.posterior import sample

            basins = [own.basin for own in arrivals if own.basin.is_optimum]
            chains = sample(objective, basins, samples, random, lambda d: tell(0.2 + 0.8 * d))
            spread = Spread(space, best, chains.points, is_posterior=True)
            doubts += diagnostics.sampling(space, chains)
            converged = bool(chains.r_hat.max() <= diagnostics.MOST_R_HAT)
            mixing = {"r_hat": chains.r_hat, "ess": chains.ess}
        elif converged:
            spread, doubts, remarks = find_spread(
                objective, best, random, lambda d: tell(0.5 + d / 2)
            )
            notes += remarks
        predicted = objective(best.point[None]).predicted[0]

    if best.is_optimum:
        of_prevalence = bool(table["measure"].eq("prevalence").all())
        vague, remarks = diagnostics.unidentified(space, best, is_idle, of_prevalence)
        notes += remarks
        doubts = [
            *diagnostics.separate_optima(space, arrivals),
            *diagnostics.at_bounds(space, best, is_idle),
            *diagnostics.idle(space, is_idle),
            *vague,
            *diagnostics.lack_of_fit(objective, best),
            *doubts,
        ]
    forecast = None
    if holdout is not None:
        forecast, remarks = holding.scores(problem.targets, predicted, problem.held)
        notes += remarks
    carried = [*failures, *problem.doubts, *doubts, *_overruled(problem)]
    fitted_model, faults = _fitted_model(problem, spread, converged, carried)
    tell(1.0)

    chosen = {"method": method, "starts": starts, "iterations": iterations, "holdout": holdout}
    chosen |= {"posterior": posterior, "samples": samples if posterior else None}
    log_likelihood = float(problem.likelihood.most - best.misfit)
    record = record_of("calibrate", model, problem.targets, seed, chosen) | {
        "converged": converged,
        "log_likelihood": log_likelihood,
        "deviance": 2 * best.misfit,
        "degrees_of_freedom": diagnostics.freedom_left(objective, best),
    }
    estimates, optima = spread.estimates().assign(**mixing), tables.optima(problem, arrivals)
    compared, curves = tables.comparison(problem, predicted), tables.curves(spread)
    return Fit(
        model=fitted_model,
        converged=converged,
        log_likelihood=log_likelihood,
        warnings=(*carried, *idle, *faults),
        notes=tuple(notes),
        estimates=estimates,
        covariance=spread.covariance(),
        curve_estimates=curves,
        fit=compared,
        optima=optima,
        holdout=forecast,
        posterior=tables.samples(spread, samples) if mixing else None,
        _draft=problem.draft,
        _record=record,
        _inputs=(*model._files, *problem.targets.files),
        _title=model.name,
        _summary=summary.verdict(record, len(estimates), (~problem.held).sum(), arrivals[0].starts),
        _shown=summary.shown(estimates, spread.source, optima, forecast),
        _plots=partial(summary.plots, compared, curves),
    )


def _never_back(progress: Callable[[float], None] | None) -> Callable[[float], None]:
    """A descent only guesses how far it has come, and may be begun again."""
    most = 0.0

    def tell(done: float) -> None:
        nonlocal most
        most = max(most, done)
        if progress:
            progress(most)

    return tell


def _overruled(problem: Problem) -> Iterator[str]:
    """An estimated column that is set free goes on reading its resamples in every draw."""
    base = problem.model._scenarios[BASE]
    for pick in find_picks(base.written or base):
        name = pick.estimate and f"{pick.estimate.table}.{pick.estimate.column}"
        if name in problem.space.places and pick.parameter in base.uncertain:
            yield (
                f"draws of '{name}' come from the table '{pick.lookup.table}' and not from this "
                f"fit, so they will miss the targets. Calibrate with --set {pick.parameter}=0"
            )


def _fitted_model(
    problem: Problem, spread: Spread, converged: bool, warnings: list[str]
) -> tuple[Model, list[str]]:
    """And what is wrong with its other scenarios, which the fit did not run."""
    remark = "The scores are 0 unless drawn. Then they give the joint uncertainty, from\n"
    remark += f"{spread.source}."
    if not converged:
        remark = f"THIS FIT DID NOT CONVERGE. Its values are not to be used.\n{remark}"
    if spread.draws is not None:
        spread = replace(spread, draws=spread.draws[:: -(-len(spread.draws) // _MOST_CARRIED)])
    write_fit(problem.draft, problem.model, spread, remark, warnings)
    model = variant(problem.model, problem.draft.sections())
    try:
        Cohorts(model._scenarios).checked()
    except ModelError as error:
        return model, [f"the fitted values do not suit every scenario: {error}"]
    return model, []

"""The steps of a calibration, from a model and its targets to a `Fit`."""

import itertools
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
from calibration.fitting.objective import Loss, Objective
from calibration.fitting.problem import CalibrationProblem
from calibration.fitting.search import SearchResult, find_valid_starts, search
from calibration.fitting.simulated import fit_by_simulation
from calibration.fitting.spread import FitUncertainty, find_spread
from calibration.modelling import assemble_variant, build_record
from calibration.targets.reading import TargetSource
from jaxsim import ModelError
from jaxsim.process.process import BASE
from jaxsim.toolkit import Mask, unknown
from jaxsim.toolkit.models import LoadedModel, ModelSource, find_picks, open_model, publish_model
from jaxsim.toolkit.runs import CohortModel, check_options, name_engine, options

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
    engine: str = "auto",
    people: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Fit:
    """Fit what `[calibration]` sets free to observed targets, by maximum likelihood.

    Args:
        model: A Model, a path, a bundled model's name, or a dict of sections.
        targets: A file, a DataFrame, or a dict that declares a published table. Default: the file
            in `[calibration.targets]`.
        method: "lbfgs" or "adam".
        starts: Number of starting points.
        iterations: The most steps from each.
        holdout: The year from which targets are forecast and not fitted.
        posterior: Whether to sample the posterior, in four chains.
        samples: Number of samples in each chain. Default: 1,000.
        seed: Fixes every random number.
        engine: "cohort", "micro" or "event". "auto" takes the first of those that runs the model.
        people: Individuals in each simulation, where the engine simulates. Default: 100,000.
        progress: Called with the share of the work that is done.

    Returns:
        A Fit. Check its `converged` and its `warnings`.

    Raises:
        ModelError: The model, the targets or an option is invalid, or the engine cannot run the
            model.

    Example:
        >>> model = {
        ...     "states": ["Well", "Ill"],
        ...     "time": {"cycles": 5},
        ...     "start": {"Well": 1},
        ...     "parameters": {"p": 0.3},
        ...     "transitions": {"Well -> Ill": "p"},
        ...     "calibration": {"free": {"p": [0, 1]}},
        ... }
        >>> targets = pd.DataFrame({"cycle": [2], "state": "Ill", "value": 0.19, "n": 1000})
        >>> fit = calibration.calibrate(model, targets, starts=1)
        >>> round(fit.model.parameters["p"], 4)
        0.1
    """
    if method not in METHODS:
        raise unknown("method", str(method), METHODS)
    starts = options.require_whole_number("starts", starts, 1, MOST_STARTS)
    iterations = options.require_whole_number("iterations", iterations, 1, MOST_ITERATIONS)
    idle = ["'samples' has no effect without 'posterior'"] * (samples is not None and not posterior)
    samples = USUAL_SAMPLES if samples is None else samples
    samples = options.require_whole_number("samples", samples, 20, MOST_SAMPLES)
    seed = options.require_whole_number("seed", seed, 0, 2**64)
    model, random = open_model(model), np.random.default_rng(seed)
    problem = CalibrationProblem(model, targets, holdout, engine)
    run, unused = check_options(problem.engine, people, 1, None, 0, seed, ())
    if posterior and run.people:
        raise ModelError(
            f"{model.document.origin}: the posterior is sampled through the cohort engine, and "
            "this fit simulates"
        )
    space, table = problem.space, problem.targets.table
    tell, share = _keep_rising(progress), 0.2 if posterior else 0.5

    with jax.enable_x64(True):
        objective: Loss
        if run.people:
            sampling = run.sampling._replace(takes_census=False)
            objective, arrival, is_idle, lives, noise = fit_by_simulation(
                problem, sampling, method, iterations, tell
            )
            arrivals = [arrival]
        else:
            objective, arrivals, is_idle = _search_cohort(
                problem, starts, method, iterations, random, lambda d: tell(share * d)
            )
        best = arrivals[0].basin
        converged, mixing = best.is_optimum, {}
        failures = (
            [] if converged else [diagnostics.describe_failure(objective, arrivals[0], iterations)]
        )
        spread = FitUncertainty(space, best)
        messages: list[str] = []
        notes = [*problem.notes, *diagnostics.describe_other_starts(arrivals)]
        if not isinstance(objective, Objective):
            notes.append(
                f"{lives:,} lives were simulated. Their Monte Carlo error is in the intervals, and "
                f"makes up at most {noise:.0%} of a variance"
            )
        elif converged and posterior:
            from calibration.fitting.posterior import sample

            basins = [arrival.basin for arrival in arrivals if arrival.basin.is_optimum]
            chains = sample(objective, basins, samples, random, lambda d: tell(0.2 + 0.8 * d))
            spread = FitUncertainty(space, best, chains.points, is_posterior=True)
            messages += diagnostics.warn_of_sampling(space, chains)
            converged = bool(chains.r_hat.max() <= diagnostics.MOST_R_HAT)
            mixing = {"r_hat": chains.r_hat, "ess": chains.ess}
        elif converged:
            spread, messages, remarks = find_spread(
                objective, best, random, lambda d: tell(0.5 + d / 2)
            )
            notes += remarks
        predicted = objective(best.point[None]).predicted[0]

    if best.is_optimum:
        of_prevalence = bool(table["measure"].eq("prevalence").all())
        vague, remarks = diagnostics.warn_of_unidentified(space, best, is_idle, of_prevalence)
        notes += remarks
        messages = [
            *diagnostics.warn_of_separate_optima(space, arrivals),
            *diagnostics.warn_of_bounds(space, best, is_idle),
            *diagnostics.warn_of_idle(space, is_idle),
            *vague,
            *diagnostics.warn_of_lack_of_fit(objective, best),
            *messages,
        ]
    forecast = None
    if holdout is not None:
        forecast, remarks = holding.compute_scores(problem.targets, predicted, problem.held)
        notes += remarks
    carried = [*failures, *problem.warnings, *messages, *_warn_of_overruled(problem)]
    fitted_model, faults = _build_fitted_model(problem, spread, converged, carried)
    tell(1.0)

    chosen = {"method": method, "starts": starts, "iterations": iterations, "holdout": holdout}
    chosen |= {"posterior": posterior, "samples": samples if posterior else None}
    chosen |= {"engine": run.engine, "people": run.people} if run.people else {}
    log_likelihood = float(problem.likelihood.most - best.negative_log_likelihood)
    record = build_record("calibrate", model, problem.targets, seed, chosen) | {
        "converged": converged,
        "log_likelihood": log_likelihood,
        "deviance": 2 * best.negative_log_likelihood,
        "degrees_of_freedom": diagnostics.count_freedom_left(objective, best),
    }
    estimates, optima = (
        spread.tabulate_estimates().assign(**mixing),
        tables.tabulate_optima(problem, arrivals),
    )
    compared, curves = (
        tables.tabulate_comparison(problem, predicted),
        tables.tabulate_curves(spread),
    )
    return Fit(
        model=publish_model(fitted_model),
        converged=converged,
        log_likelihood=log_likelihood,
        warnings=(*carried, *idle, *unused, *faults),
        notes=tuple(notes),
        estimates=estimates,
        covariance=spread.tabulate_covariance(),
        curve_estimates=curves,
        fit=compared,
        optima=optima,
        holdout=forecast,
        posterior=tables.tabulate_samples(spread, samples) if mixing else None,
        _draft=problem.draft,
        _record=record,
        _inputs=(*model.files, *problem.targets.files),
        _title=model.name,
        _summary=summary.describe_verdict(
            record, len(estimates), (~problem.held).sum(), arrivals[0].starts
        ),
        _shown=summary.list_shown_tables(estimates, spread.source, optima, forecast),
        _plots=partial(summary.list_plots, compared, curves),
    )


def _search_cohort(
    problem: CalibrationProblem,
    starts: int,
    method: str,
    iterations: int,
    random: np.random.Generator,
    progress: Callable[[float], None],
) -> tuple[Objective, list[SearchResult], Mask]:
    whole = problem.build_objective(starts)
    for objective, lacks_conditions in itertools.chain(
        problem.list_quicker_objectives(starts), [(whole, False)]
    ):
        if lacks_conditions and not problem.agree(
            *(x.predict(problem.space.draw_starts(2, random)[0]) for x in (objective, whole))
        ):
            continue
        points, is_idle = find_valid_starts(objective, problem.measures, random)
        arrivals = search(objective, points, method, iterations, progress)
        best = arrivals[0].basin.point
        if lacks_conditions and not problem.agree(objective.predict(best), whole.predict(best)):
            continue
        if objective is whole or not whole.explain_invalid(best):  # in the later years
            break
    problem.notes += [
        "the conditions make no difference to these targets that could move an estimate by a tenth "
        "of its standard error, so the fit left them out"
    ] * lacks_conditions
    return objective, arrivals, is_idle


def _keep_rising(progress: Callable[[float], None] | None) -> Callable[[float], None]:
    """A descent only guesses how far it has come, and may be begun again."""
    most = 0.0

    def tell(done: float) -> None:
        nonlocal most
        most = max(most, done)
        if progress:
            progress(most)

    return tell


def _warn_of_overruled(problem: CalibrationProblem) -> Iterator[str]:
    """An estimated column that is set free goes on reading its resamples in every draw."""
    base = problem.model.in_cycles[BASE]
    for pick in find_picks(base.declared):
        name = pick.estimate and f"{pick.estimate.table}.{pick.estimate.column}"
        if name in problem.space.places and pick.parameter in base.uncertain:
            yield (
                f"draws of '{name}' come from the table '{pick.lookup.table}' and not from this "
                f"fit, so they will miss the targets. Calibrate with --set {pick.parameter}=0"
            )


def _build_fitted_model(
    problem: CalibrationProblem, spread: FitUncertainty, converged: bool, warnings: list[str]
) -> tuple[LoadedModel, list[str]]:
    """And what is wrong with its other scenarios, which the fit did not run."""
    remark = "The scores are 0 unless drawn. Then they give the joint uncertainty, from\n"
    remark += f"{spread.source}."
    if not converged:
        remark = f"THIS FIT DID NOT CONVERGE. Its values are not to be used.\n{remark}"
    if spread.draws is not None:
        spread = replace(spread, draws=spread.draws[:: -(-len(spread.draws) // _MOST_CARRIED)])
    write_fit(problem.draft, problem.model, spread, remark, warnings)
    model = assemble_variant(problem.model, problem.draft.build_sections())
    try:
        if name_engine("auto", model.declared) == "cohort":
            CohortModel(model.in_cycles).run_checked()
    except ModelError as error:
        return model, [f"the fitted values do not suit every scenario: {error}"]
    return model, []

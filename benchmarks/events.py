"""The Spanish job, 935,000 lifetimes of `cardiovascular`, beside SimPy and a Numba loop.

The rivals are given the engine's people and its tables of cumulative hazard, before the averages
have settled. Like it, they add up life years, QALYs and costs, and count person-years, years with
each condition and events by cohort, year and attributes. So the like-for-like row is the engine's
simulation of `base` from those tables. The whole job, from the model file to the result's tables,
is timed apart.
"""

import bisect
import math
import random
import resource
import subprocess
import sys
from collections import namedtuple

import jax
import numba
import numpy as np
import pandas as pd
import simpy

import jaxsim
from benchmarks.timing import seconds, side_by_side
from jaxsim import examples
from jaxsim.analysis.sensitivity.outcome import pool_outcomes
from jaxsim.engines.event import kernel
from jaxsim.engines.event.engine import EventEngine, EventSimulator
from jaxsim.engines.event.people import BLOCK
from jaxsim.engines.event.terms import assign_condition_bits
from jaxsim.engines.event.weighting import weigh_tally
from jaxsim.engines.protocol import POINT, Sampling
from jaxsim.model import open_model
from jaxsim.parallel import devices

PEOPLE, SIMPY_PEOPLE = 935_000, 5_000
# By cohort, class, weight and year: 0 to 5 years alive and with each condition, 6 and 7 QALYs and
# costs, and from 8 the events of each hazard.
CELLS, MEASURES = 210 * 9 * 105, 18
RATE = math.log(1.03)
# As in the model file, for diabetes, angina, infarction, stroke and heart failure.
FIRST_CONDITION = 3  # among the traits, after the state, the class and the weight
DISUTILITY = (0.071, 0.037, 0.037, 0.073, 0.1)
YEARLY_COST = (444.0, 0.0, 1905.0, 843.0, 1000.0)
FIRST_COST = (0.0, 2500.0, 5000.0, 5000.0, 4000.0)
RECURRENT_COST = (0.0, 2500.0, 5000.0, 4000.0, 4000.0)

Terms = namedtuple("Terms", "first_edge cells clock strides period_stride row shift")
Tables = namedtuple(
    "Tables",
    "edges integral bend rates fatalities guard_mask guard_value to onset_of restarts bits "
    "periods begins ends",
)


def tables_of(simulation, bits):
    """The engine's tables, without its padding. `bits` are those of each trait."""
    h, calendar = jax.device_get(simulation.paths.hazards), simulation.context.calendar
    count, events = len(simulation.hazards), [hazard.event for hazard in simulation.hazards]
    bit_of = assign_condition_bits(simulation.context.process)

    def terms(given, rows):
        shift = (given.clock == kernel.ALONG_AGE)[:, None] * calendar.start_age
        return Terms(*given.axes[1:3], given.clock, given.strides, given.period_stride, rows, shift)

    return Tables(
        *(h.tables.edges, h.tables.integral, h.tables.bend),
        *(terms(h.rates, h.rate_rows), terms(h.fatalities, h.fatality_rows)),
        *(h.guard_mask, h.guard_value, h.to[:count]),
        np.array([bits.index(bit_of[e.cause]) if e.is_onset else -1 for e in events]),
        *(h.restarts[1:], np.array(bits), calendar.periods.edges, calendar.begins, calendar.ends),
    )


def steps_of_a_life(jit, search, uniform):
    """One life's arithmetic, for plain Python and for Numba alike."""

    @jit
    def locate(h, terms, term, cohort, traits, origins, time):
        row = terms.row[term][cohort] + terms.period_stride[term] * int(time - h.periods[0])
        for trait in range(len(traits)):
            row += terms.strides[term][trait] * traits[trait]
        clock, first = terms.clock[term], terms.first_edge[term]
        x = time - origins[clock] if clock >= 0 else time + terms.shift[term][cohort]
        cell = search(h.edges, x, first + 1, first + terms.cells[term]) - 1 - first
        left, width = h.edges[first + cell], h.edges[first + cell + 1] - h.edges[first + cell]
        mass = h.integral[row + cell + 1] - h.integral[row + cell]
        return row, cell, x, (x - left) / width, width, mass

    @jit
    def next_event(h, cohort, traits, origins, time):
        """The soonest of the competing times, and its hazard or -1."""
        held, soonest, winner = 0, h.ends[cohort], -1
        for trait in range(len(traits)):
            held += h.bits[trait] * traits[trait]
        for hazard in range(len(h.to)):
            if held & h.guard_mask[hazard] != h.guard_value[hazard]:
                continue
            row, cell, x, share, _, mass = locate(h, h.rates, hazard, cohort, traits, origins, time)
            target_hazard = h.integral[row + cell] + share * (
                mass + h.bend[row + cell] * (share - 1)
            )
            target_hazard -= math.log(1.0 - uniform())
            end = row + h.rates.cells[hazard]
            if target_hazard < h.integral[end]:
                at = search(h.integral, target_hazard, row, end) - 1
                rest, bend = target_hazard - h.integral[at], h.bend[at]
                slope = h.integral[at + 1] - h.integral[at] - bend
                share = 2 * rest / (slope + math.sqrt(slope * slope + 4 * bend * rest))
                edge = h.rates.first_edge[hazard] + at - row
                when = time + h.edges[edge] + share * (h.edges[edge + 1] - h.edges[edge]) - x
                if when < soonest:
                    soonest, winner = when, hazard
        return soonest, winner

    @jit
    def live(h, utility, cohort, traits, origins, start, end, hazard, totals, counts):
        """Values the time from `start` to `end` and the event there. True if it is survived."""
        loss = cost = 0.0
        for condition in range(5):
            if traits[FIRST_CONDITION + condition]:
                loss, cost = max(loss, DISUTILITY[condition]), cost + YEARLY_COST[condition]
        time, first = max(start, 0.0), (cohort * 9 + traits[1] * 3 + traits[2]) * 105
        while time < end:
            until = min(end, math.floor(time) + 1.0)
            years = (math.exp(-RATE * time) - math.exp(-RATE * until)) / RATE
            cell, quality = (first + int(time)) * MEASURES, utility[cohort][int(time)] - loss
            counts[cell] += until - time
            for condition in range(5):
                if traits[FIRST_CONDITION + condition]:
                    counts[cell + 1 + condition] += until - time
            counts[cell + 6] += (until - time) * quality
            counts[cell + 7] += (until - time) * cost
            totals[0] += until - time
            totals[1] += years * quality
            totals[2] += years * cost
            time = until
        if hazard < 0:
            return True
        counts[(first + max(int(end), 0)) * MEASURES + 8 + hazard] += end > 0
        trait = h.onset_of[hazard]
        if trait < 0:
            return False
        costs = RECURRENT_COST if traits[trait] else FIRST_COST
        totals[2] += (end > 0) * costs[trait - FIRST_CONDITION] * math.exp(-RATE * end)
        _, _, _, _, width, mass = locate(h, h.fatalities, hazard, cohort, traits, origins, end)
        traits[trait] = 1
        if h.restarts[hazard] >= 0:
            origins[h.restarts[hazard]] = end
        return uniform() >= mass / width

    return next_event, live


def with_simpy(h, utility, cohorts, people):
    """A process for each person."""
    next_event, live = steps_of_a_life(lambda function: function, bisect.bisect, random.random)
    h, utility = jax.tree.map(lambda array: array.tolist(), h), utility.tolist()

    def person(env, cohort, drawn, sums):
        birth = time = h.begins[cohort]
        while time <= 0:  # a life that ends before 2013 is lived again
            traits, origins, time, is_alive = list(drawn), [birth] * 3, birth, True
            while is_alive and time < h.ends[cohort]:
                end, hazard = next_event(h, cohort, traits, origins, time)
                yield env.timeout(end - time)
                is_alive = live(h, utility, cohort, traits, origins, time, end, hazard, *sums)
                time = end

    counts = [0.0] * (CELLS * MEASURES)

    def run():
        env, totals = simpy.Environment(), [0.0, 0.0, 0.0]
        for cohort, drawn in zip(cohorts.tolist(), people.tolist(), strict=True):
            env.process(person(env, cohort, drawn, (totals, counts)))
        env.run()
        return np.array(totals) / len(people)

    return run


def with_numba(h, utility, cohorts, people):
    # Without reference counts, which would take most of its time.
    jit = numba.njit(nogil=True, _nrt=False)

    @jit
    def search(values, x, low, high):
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if values[middle] <= x else (low, middle)
        return low

    next_event, live = steps_of_a_life(jit, search, random.random)

    @jit
    def loop(h, utility, cohorts, people, traits, origins, totals, counts):
        for number in range(len(people)):
            cohort, time = cohorts[number], -1.0
            while time <= 0:
                time, is_alive = h.begins[cohort], True
                origins[0] = origins[1] = origins[2] = time
                for trait in range(len(traits)):
                    traits[trait] = people[number, trait]
                while is_alive and time < h.ends[cohort]:
                    end, hazard = next_event(h, cohort, traits, origins, time)
                    is_alive = live(
                        h, utility, cohort, traits, origins, time, end, hazard, totals, counts
                    )
                    time = end

    def some(chosen):
        totals, counts = np.zeros(3), np.zeros(CELLS * MEASURES)
        loop(
            h,
            utility,
            cohorts[chosen],
            people[chosen],
            people[0].copy(),
            np.zeros(3),
            totals,
            counts,
        )
        return totals

    parts = [slice(first, first + BLOCK) for first in range(0, len(people), BLOCK)]
    return lambda: sum(devices.run_in_parallel(some, parts)) / len(people)


def utilities(timeline):
    """[cohort, year from 2013]."""
    table = pd.read_csv(examples.FOLDER / "cardiovascular" / "people.csv").utility.to_numpy()
    ages = np.minimum(timeline.age.T.astype(int), 99)
    return table[100 * timeline.stratum[:, None] + ages]


def whole_job():
    """In a process of its own, so that its memory is its own."""
    took = seconds(lambda: jaxsim.run("cardiovascular", engine="event", people=PEOPLE))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"Both scenarios, with compiling and rebalancing: {took:.0f} s, {gigabytes:.2f} GB")


def lifetimes():
    base = EventEngine().prepare(open_model("cardiovascular").declared)["base"]
    events = EventSimulator({"base": base}, Sampling(PEOPLE))
    simulation = events.build_simulation("base", POINT, events.first_guess)
    blocks = simulation.sampler.draw_blocks(simulation.people)
    cohorts = np.concatenate([block.cohort for block in blocks])
    bits = list(blocks[0].bits.values())
    people = np.concatenate(
        [
            np.stack(
                [
                    block.state,
                    *block.fixed.values(),
                    *(block.condition_bits & bit > 0 for bit in bits),
                ],
                1,
            )
            for block in blocks
        ]
    )
    tables = tables_of(simulation, [0] * FIRST_CONDITION + bits), utilities(base.timeline)
    few = np.random.default_rng(1).choice(PEOPLE, SIMPY_PEOPLE, replace=False)

    def ours():
        totals = weigh_tally(simulation.context, simulation.run(), 1, is_drawn=False)
        outcomes = pool_outcomes(totals)[..., 0]
        return outcomes[0, 0], outcomes[1, 1], outcomes[2, 1]

    rivals = {
        "jaxsim": (PEOPLE, ours),
        "SimPy, one thread": (SIMPY_PEOPLE, with_simpy(*tables, cohorts[few], people[few])),
        "Numba, every core": (PEOPLE, with_numba(*tables, cohorts, people)),
    }
    means = {}
    timed = {
        name: (count, lambda name=name, run=run: means.update({name: run()}))
        for name, (count, run) in rivals.items()
    }
    side_by_side("Lifetimes of base, with their warm-up", "lifetimes", timed, repeats=1)
    print(pd.DataFrame(means, ["life years", "QALYs", "cost"]).T.round(2))


if __name__ == "__main__":
    if sys.argv[1:] == ["whole"]:
        whole_job()
    else:
        subprocess.run([sys.executable, "-m", "benchmarks.events", "whole"], check=True)
        lifetimes()

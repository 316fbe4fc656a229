"""A calendar solved and evaluated over an array of every state, with none of the solver's code."""

import math
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
from hypothesis import strategies as st

import qaoi
from qaoi_offline.site.scenario.channel import Outages
from qaoi_offline.solver.calendar.model import CalendarModel
from qaoi_offline.solver.energy import Energy
from support import REFERENCE


@st.composite
def calendars(draw, tolerances=(0,), has_outages=False):
    """A few hundred slots with passes, and queries at fixed times or spread over spans."""
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    slots, period = draw(st.integers(60, 260)), draw(st.integers(7, 50))
    in_view = np.repeat(random.random(slots) < draw(st.sampled_from([0.3, 1])), 3)[:slots]
    loss = np.where(in_view, random.uniform(0, 0.7, slots), 1.0)
    span = draw(st.sampled_from([1, 1, 5]))
    queries = (np.arange(slots + 1) % period >= period - span) / span
    rate = draw(st.sampled_from([Fraction(1, 40), Fraction(2, 23), Fraction(1, 3), Fraction(0)]))
    energy = Energy(rate, draw(st.integers(1, 5)), draw(st.booleans()), draw(st.booleans()))
    values = {
        "policy.objective": draw(st.sampled_from(["qaoi", "qaoi", "aoi"])),
        "policy.tolerance": draw(st.sampled_from(tolerances)),
    }
    scenario = qaoi.load(REFERENCE / "contacts-random.toml", values)
    max_age, latency = draw(st.sampled_from([None, None, 45])), draw(st.sampled_from([0, 0, 3, 9]))
    outages = None
    if has_outages:
        outages = Outages(*(draw(st.sampled_from(each)) for each in ([0.05, 0.4], [20, 200, 3000])))
    return scenario, CalendarModel(
        scenario.timeline, energy, max_age, loss, queries, latency=latency, outages=outages
    )


def _hidden(model):
    """The mix of clear and blocked, the matrix of one slot, and the losses by slot and state."""
    share, length_s = model.outages or (0, 1)
    mix, memory = np.array([1 - share, share]), math.exp(-60 / length_s / (1 - share))
    losses = np.column_stack((model.loss, np.ones(model.horizon)))[..., None, None]
    return mix, memory * np.eye(2) + (1 - memory) * mix, losses


def _arrival(energy, slot):
    if energy.steady:
        return math.floor((slot + 1) * energy.rate) - math.floor(slot * energy.rate)
    return float(energy.rate)


def least_age(model, objective):
    """With outages, that of a node which sees them."""
    energy, horizon = model.energy, model.horizon
    asked = model.query_probability if objective == "qaoi" else np.arange(horizon + 1) > 0
    weights = np.bincount(np.maximum(np.arange(horizon + 1) - model.latency, 0), asked, horizon + 1)
    ages = np.minimum(np.arange(1, horizon + 2), model.max_age or horizon + 1)
    values, (mix, step, losses) = np.zeros((2, energy.bucket + 1, len(ages))), _hidden(model)
    for slot in reversed(range(horizon)):
        values = np.tensordot(step, values, 1) + weights[slot + 1] * ages
        values[:, :-1] += _arrival(energy, slot) * (values[:, 1:] - values[:, :-1])
        wait, loss = np.dstack((values[..., 1:], values[..., -1])), losses[slot]
        lost = wait[:, 1:] if energy.loss_is_free else wait[:, :-1]
        send = loss * lost + (1 - loss) * values[:, :-1, :1]
        values = np.hstack((wait[:, :1], np.minimum(wait[:, 1:], send)))
    return (mix @ values[:, -1, 0] + weights[0]) / weights.sum() + model.latency


def follow(policy, first=0, slots=None, age=1, tokens=None):
    """What `policy` achieves, from the distribution over tokens and ages in every slot."""
    model, energy = policy.model, policy.model.energy
    slots = slots or model.horizon
    ages = np.minimum(np.arange(age + slots + 1), model.max_age or age + slots)
    mass, (mix, step, losses) = np.zeros((2, energy.bucket + 1, len(ages))), _hidden(model)
    mass[:, energy.bucket if tokens is None else tokens, age] = mix
    by_age, sends, deliveries = [mass.sum(axis=(0, 1))], [], 0.0
    for slot in range(first, first + slots):
        sent, loss = np.zeros_like(mass), losses[slot]
        for held in range(1, energy.bucket + 1):
            passed = np.searchsorted(policy.rules.switch_points(slot, held), ages, "right")
            sent[:, held] = mass[:, held] * (passed % 2)
        mass = mass - sent + loss * (sent if energy.loss_is_free else np.roll(sent, -1, axis=1))
        mass = np.roll(mass, 1, axis=2)
        mass[:, :-1, 1] = ((1 - loss) * sent[:, 1:]).sum(axis=2)
        gained = _arrival(energy, slot) * mass[:, :-1]
        mass[:, :-1] -= gained
        mass[:, 1:] += gained
        mass = np.tensordot(step.T, mass, 1)
        by_age.append(mass.sum(axis=(0, 1)))
        sends.append(sent.sum())
        deliveries += ((1 - loss) * sent).sum()
    read = np.array(by_age)[np.maximum(np.arange(1, slots + 1) - model.latency, 0)]
    asked = model.query_probability[first + 1 : first + slots + 1]
    shown = ages + model.latency
    return SimpleNamespace(
        qaoi=asked @ read @ shown / asked.sum(),
        aoi=read.mean(axis=0) @ shown,
        qaoi_pmf=np.bincount(shown, asked @ read / asked.sum()),
        aoi_pmf=np.bincount(shown, read.mean(axis=0)),
        expected_age=np.append(0, read @ shown * (asked > 0)),
        sends=np.array(sends),
        delivery_rate=deliveries / slots,
    )

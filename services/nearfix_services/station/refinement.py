"""Stores priors, and applies one when its channel is first read. Most channels never are.

Fusion keeps each prior in its outbox until it is on disk here.
"""

import functools
import logging
from collections import Counter as Tally

import numpy as np
from prometheus_client import Counter

from nearfix.estimation.measurement import MEASUREMENT, Measurements, to_paths, to_places, to_prior
from nearfix.estimation.results import ChannelEstimate
from nearfix.messages.fields import Receipt
from nearfix.messages.reports import StationPrior
from nearfix.messages.snapshots import Snapshot
from nearfix.receiver import Receiver
from nearfix_services.common.errors import ApiError
from nearfix_services.common.group_commit import Outcome
from nearfix_services.common.keys import Key
from nearfix_services.station.packing import pack, unpack
from nearfix_services.station.store import StationStore

log = logging.getLogger(__name__)

PRIORS = Counter("nearfix_priors_total", "Priors taken from fusion, and what reading made of them", ["outcome"])
_priors = functools.cache(PRIORS.labels)
_NO_CHANNEL = np.empty(0, np.complex128)


def take_priors(store: StationStore, batches: list[list[StationPrior]]) -> list[Outcome]:
    """Keep the highest revision for each snapshot, in one transaction."""
    latest: dict[Key, StationPrior] = {}
    for prior in sorted((prior for batch in batches for prior in batch), key=lambda prior: prior.revision):
        latest[prior.user, prior.epoch] = prior
    states = store.prior_states(latest)
    if any(state.revision is None for state in states.values()):  # a power cut undid the estimate
        raise ApiError(503, "A prior's snapshot has not been estimated yet. Send it again.")
    new, outcomes = [], Tally[str]()
    for key, prior in latest.items():
        state = states.get(key)
        if state is None or (prior.digest and state.digest and prior.digest != state.digest):  # of an earlier run
            outcomes["expired"] += 1
        elif prior.revision > (state.revision or 0):
            new.append((state.id, prior))
            outcomes["stored" if prior.records else "withdrawn"] += 1
    if new:
        store.save_priors(new)
    for outcome, count in outcomes.items():
        _priors(outcome).inc(count)

    def is_known(prior: StationPrior) -> bool:
        state = states.get((prior.user, prior.epoch))
        return state is not None and prior.revision <= (state.revision or 0)

    return [Receipt(accepted=len(batch), duplicates=sum(map(is_known, batch))) for batch in batches]


def apply_prior(receiver: Receiver, snapshot: Snapshot, initial: bytes, record: bytes) -> bytes | None:
    """The packed estimate after the prior in this record, or None. It always starts from the initial one."""
    result = None
    context = {"user": snapshot.user, "epoch": snapshot.epoch}
    try:
        prior = to_prior(np.frombuffer(record, MEASUREMENT))
        estimate = as_estimate(*unpack(initial))
        better = receiver.refine(snapshot.samples, estimate, prior, pilot=snapshot.pilot, carriers=snapshot.carriers)
        if better is not None:
            if not np.isfinite(better.channel).all():
                raise ArithmeticError("The refined channel is not finite.")
            result = pack(receiver.records(better), better.noise_variance)
        outcome = "declined" if better is None else "refined"
    except Exception:
        outcome = "failed"
        log.exception("Could not apply a prior", extra=context)
    _priors(outcome).inc()
    log.debug("Applied a prior", extra=context | {"outcome": outcome})
    return result


def as_estimate(measurements: Measurements, noise_variance: float) -> ChannelEstimate:
    """With an empty channel: refinement needs none, and `Receiver.channel` makes it."""
    paths = to_paths(measurements)
    places = to_places(measurements) if len(paths) < len(measurements) else ()
    return ChannelEstimate(_NO_CHANNEL, paths, noise_variance, places)

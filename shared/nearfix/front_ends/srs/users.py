"""The [[users]] of an SRS file, and whether they can be told apart."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from nearfix.errors import InputError
from nearfix.front_ends.keys import key, whole
from nearfix.front_ends.protocol import user_tables
from nearfix.front_ends.srs.sequence import CYCLIC_SHIFTS, PRB_SUBCARRIERS, SHORTEST, SLOT_SYMBOLS, Hopping, Resource
from nearfix.site.repairs import normal_key
from nearfix.site.tables import Entries, Schema, Table
from nearfix.site.values import NAME, choice
from nearfix.support.text import quoted

MAX_PRBS = 275

USER = Schema(
    None,
    [
        key("name", NAME),
        key("comb", choice(Literal[2, 4, 8])),
        key("comb_offset", whole("a subcarrier", 0, 7), 0),
        key("cyclic_shift", whole("a cyclic shift", 0, 11), 0),
        key("sequence_id", whole("an identity", 0, 65535)),
        key("first_prb", whole("a PRB of the grid", 0, MAX_PRBS - 1)),
        key("prbs", whole("a number of PRBs", 4, 272)),
        key("hopping", choice(Hopping, '"neither", "group" or "sequence" (frequency hopping is not supported)'), None),
        key("symbol", whole("a symbol of the slot", 0, SLOT_SYMBOLS - 1), None),
    ],
)
_UNSUPPORTED = {
    ("ports", "antenna_ports", "nrof_srs_ports"): "Several antenna ports are not supported. List each as a user, with "
    "that port's cyclic shift and comb offset.",
    ("frequency_hopping", "freq_hopping", "b_hop"): "Frequency hopping is not supported. Configure b-hop ≥ b-SRS, and "
    "give the band as first_prb and prbs.",
    ("symbols", "nrof_symbols", "repetitions", "repetition_factor"): "Resources of several symbols are not supported. "
    "Choose one of them with `symbol`, and give its own comb_offset.",
}


def read_users(tables: Sequence[Entries], file: Schema, *, has_slots: bool) -> list[Resource]:
    """`has_slots` says whether a frame is a whole slot."""
    for name in (normal_key(spelling) for entries in tables for spelling in entries):
        for names, advice in _UNSUPPORTED.items():
            if name in names:
                raise InputError(f"a user has {name}. {advice}")
    homes = {"`kind`, above the first table": file}
    return [_resource(table, has_slots) for table in user_tables(USER, tables, homes)]


def _resource(table: Table, has_slots: bool) -> Resource:
    if has_slots or table["hopping"] in ("group", "sequence"):
        table.required("symbol", ", whose slot is recorded whole," if has_slots else ", whose sequence hops,")
    user = Resource(**{name: table[name] for name in USER.settings if table[name] is not None})
    for name, count in (("comb_offset", user.comb), ("cyclic_shift", CYCLIC_SHIFTS[user.comb])):
        if table[name] >= count:
            raise InputError(
                f"in {table.where}, {name} is {table[name]}, but on comb {user.comb} it must be from 0 to {count - 1}."
            )
    if user.prbs % 4:
        raise InputError(f"in {table.where}, prbs is {user.prbs}, but an SRS spans a multiple of 4. Give its m_SRS.")
    if user.length < SHORTEST:
        raise InputError(
            f"{table.where} has {user.length} tones, and sequences shorter than {SHORTEST} are not supported. "
            f"On comb {user.comb}, sound at least {4 * math.ceil(SHORTEST * user.comb / PRB_SUBCARRIERS / 4)} PRBs."
        )
    return user


def free_share(user: Resource, users: Sequence[Resource], roots: Mapping[str, list[int]], *, has_slots: bool) -> float:
    """The distance in delay to the nearest user who may send the same sequence on the same tones, in periods.

    Users with other sequences spread over all delays, as noise does.
    """
    share = 1.0
    for other in users:
        if other is user or (has_slots and other.symbol != user.symbol):
            continue
        if not np.intersect1d(user.tones, other.tones).size or not set(roots[user.name]) & set(roots[other.name]):
            continue
        pair = f"users {quoted(user.name)} and {quoted(other.name)}"
        if user.length != other.length:
            continue
        if not np.array_equal(user.tones, other.tones):
            raise InputError(
                f"{pair} have one sequence on bands that overlap in part, so either would pass for a cyclic shift of "
                "the other. That is not supported. Give them the same PRBs, or another comb_offset or sequence_id."
            )
        shifts = CYCLIC_SHIFTS[user.comb]
        apart = abs(user.cyclic_shift - other.cyclic_shift)
        if not apart:
            hopping = " If their sequences hop, give the one slot in which they sound as `slots`."
            raise InputError(
                f"{pair} can send the same sequence with the same cyclic shift on the same tones, so nothing tells "
                f"them apart. Give one another cyclic_shift or comb_offset.{hopping * (user.hopping != 'neither')}"
            )
        share = min(share, min(apart, shifts - apart) / shifts)
    return share

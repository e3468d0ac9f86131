"""The sounding reference signal of 5G NR, for one antenna port: 3GPP TS 38.211, 6.4.1.4, 5.2.1 and 5.2.2."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from nearfix.types import ComplexArray, IntArray

PRB_SUBCARRIERS = 12
SLOT_SYMBOLS = 14
CYCLIC_SHIFTS = {2: 8, 4: 12, 8: 6}
"""How many there are on each comb (Table 6.4.1.4.2-1)."""
SHORTEST = 36
"""Tones. Shorter sequences are not Zadoff-Chu sequences."""

Hopping = Literal["neither", "group", "sequence"]

_GROUPS = 30
_GOLD_ADVANCE = 1600
_SHORTEST_WITH_TWO_SEQUENCES = 72


@dataclass(frozen=True)
class Resource:
    """What one user sends, and where in the grid."""

    name: str
    comb: int
    comb_offset: int
    cyclic_shift: int
    sequence_id: int
    first_prb: int
    prbs: int
    hopping: Hopping = "neither"
    symbol: int = SLOT_SYMBOLS - 1

    @property
    def length(self) -> int:
        return self.prbs * PRB_SUBCARRIERS // self.comb

    @property
    def tones(self) -> IntArray:
        """Its subcarriers, counted from the lowest of the grid."""
        return self.first_prb * PRB_SUBCARRIERS + self.comb_offset + self.comb * np.arange(self.length)

    def root(self, slot: int) -> int:
        """The Zadoff-Chu root in this slot of the radio frame.

        q = ⌊q̄ + 1/2⌋ + v·(−1)^⌊2q̄⌋, with q̄ = N·(u + 1)/31 for the sequence's group u and its number v.
        """
        place, group, number = slot * SLOT_SYMBOLS + self.symbol, self.sequence_id, 0
        if self.hopping == "group":
            group += gold_bits(self.sequence_id, 8 * place, 8)
        elif self.hopping == "sequence" and self.length >= _SHORTEST_WITH_TWO_SEQUENCES:
            number = gold_bits(self.sequence_id, place, 1)
        twice = 2 * _prime_below(self.length) * (group % _GROUPS + 1) // (_GROUPS + 1)
        return (twice + 1) // 2 + (-number if twice % 2 else number)

    def sequence(self, root: int) -> ComplexArray:
        """r(n) = exp(j·α·n)·exp(−j·π·q·m·(m + 1)/N), with m = n mod N, and α = 2π·cyclic shift/their number."""
        n, prime = np.arange(self.length), _prime_below(self.length)
        m = n % prime
        turns = self.cyclic_shift * n / CYCLIC_SHIFTS[self.comb] - (root * (m * (m + 1) // 2) % prime) / prime
        return np.asarray(np.exp(2j * np.pi * turns))


def gold_bits(seed: int, start: int, count: int) -> int:
    """Σ c(start + m)·2^m over m < count, for the pseudo-random sequence c whose c_init is `seed`."""
    # Bit i of a register is x(n + i). Its taps reach up to x(n + 3), so 28 new bits can be made at once.
    first, second, left = 1, seed, _GOLD_ADVANCE + start
    while left:
        step = min(left, 28)
        mask = (1 << step) - 1
        first = (first | ((first ^ first >> 3) & mask) << 31) >> step
        second = (second | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & mask) << 31) >> step
        left -= step
    return (first ^ second) & ((1 << count) - 1)


@cache
def _prime_below(length: int) -> int:
    return next(n for n in range(length - 1, 1, -1) if all(n % factor for factor in range(2, math.isqrt(n) + 1)))

"""Spans stand for exactly the keys that they were made of."""

import numpy as np

from nearfix_services.common.keys import spans


def test_spans_cover_each_key_once_and_nothing_else():
    rng = np.random.default_rng(0)
    for _ in range(50):
        keys = [("ab"[user], epoch) for user, epoch in rng.integers((0, -8), (2, 8), (15, 2)).tolist()]
        covered = [(span["name"], epoch) for span in spans(keys) for epoch in range(span["first"], span["last"] + 1)]
        assert covered == sorted(set(keys))


def test_a_run_is_one_span_and_ends_with_its_user():
    top = 2**63 - 1
    assert spans([("a", 2), ("b", 3), ("a", 1), ("b", top)]) == [
        {"name": "a", "first": 1, "last": 2},
        {"name": "b", "first": 3, "last": 3},
        {"name": "b", "first": top, "last": top},
    ]

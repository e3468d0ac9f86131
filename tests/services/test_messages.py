"""The wire formats."""

import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from nearfix import InputError, Snapshot
from nearfix.estimation.measurement import MEASUREMENT, to_records
from nearfix.estimation.results import Path, Place, Prior
from nearfix.messages import reports
from nearfix.messages.batching import Batcher
from nearfix.messages.binary import decode_batch, encode_record, join_records
from nearfix.messages.reports import StationPrior, StationReport
from nearfix.messages.snapshots import decode_json
from nearfix.messages.soundness import are_sound, only_sound
from tests.support.processes import snapshot_json

snapshots = st.builds(
    Snapshot,
    user=st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1, max_size=200),
    epoch=st.integers(-(2**63), 2**63 - 1),
    samples=arrays(
        st.sampled_from([np.complex64, np.complex128]),
        st.integers(1, 8) | st.tuples(st.integers(1, 4), st.integers(1, 3)),
        elements=st.complex_numbers(max_magnitude=2.0**60, width=64),
    ),
    pilot=st.complex_numbers(min_magnitude=1e-3, max_magnitude=1e3),
    noise_variance=st.none() | st.floats(1e-30, 1e30),
    algorithm=st.sampled_from([None, "default", "published"]),
    time_s=st.none() | st.floats(-1e11, 1e11),
)


def encode_batch(snapshots):
    return join_records([encode_record(snapshot) for snapshot in snapshots])


@given(st.lists(snapshots, max_size=4))
def test_a_binary_batch_round_trips(batch):
    for sent, received in zip(batch, decode_batch(encode_batch(batch)), strict=True):
        assert (received.user, received.epoch, received.samples.dtype) == (sent.user, sent.epoch, sent.samples.dtype)
        assert received.same_as(sent)


@given(snapshots)
def test_json_and_binary_carry_the_same_snapshot(sent):
    pilot = {"re": sent.pilot.real, "im": sent.pilot.imag}
    options = {
        "pilot": pilot,
        "noise_variance": sent.noise_variance,
        "algorithm": sent.algorithm,
        "time_s": sent.time_s,
    }
    (received,) = decode_json(json.dumps(snapshot_json(sent.user, sent.epoch, sent.samples, **options)).encode())
    assert (received.user, received.epoch) == (sent.user, sent.epoch)
    assert received.same_as(decode_batch(encode_batch([sent]))[0])


def test_the_documented_layout_of_version_1_is_read():
    header = b"NFXS" + struct.pack("<HH", 1, 1)
    record = struct.pack("<qdddIHBB", -7, 0.0, 1.0, 0.5, 2, 3, 0, 2) + "uë".encode() + struct.pack("<4f", 1, 2, 3, 4)
    (snapshot,) = decode_batch(header + record)
    assert (snapshot.user, snapshot.epoch, snapshot.pilot, snapshot.noise_variance) == ("uë", -7, 1j, 0.5)
    assert (snapshot.samples.tolist(), snapshot.algorithm) == ([1 + 2j, 3 + 4j], "published")


def test_the_documented_layout_of_version_2_is_read_and_sent_only_when_needed():
    fixed = struct.pack("<dIB", 12.5, 3, 0) + struct.pack("<qdddIHBB", 7, 1.0, 0.0, 0.0, 2, 2, 1, 0)
    data = b"NFXS" + struct.pack("<HH", 2, 1) + fixed + b"ue" + struct.pack("<12d", *range(12))
    (snapshot,) = decode_batch(data)
    assert (snapshot.time_s, snapshot.samples.tolist()) == (12.5, [[1j, 2 + 3j, 4 + 5j], [6 + 7j, 8 + 9j, 10 + 11j]])
    assert encode_batch([snapshot]) == data
    assert encode_batch([Snapshot("ue", 7, np.ones(2, complex))])[4:6] == b"\x01\x00"


def test_a_newer_version_is_refused():
    with pytest.raises(InputError, match="version 5"):
        decode_batch(b"NFXS" + struct.pack("<HH", 5, 0))
    with pytest.raises(InputError, match="version 3"):
        reports.decode_reports(b"NFXR" + struct.pack("<HHH", 3, 0, 0))


def test_samples_in_any_memory_order_travel_by_antenna():
    samples = np.arange(6).reshape(3, 2).T * 1j
    assert decode_batch(encode_batch([Snapshot("ue", 0, samples)]))[0].samples.tolist() == samples.tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("case", [str.lower, str.upper, str.title])
def test_a_snapshot_reads_the_same_however_it_was_saved(encoding, case):
    text = case(
        '\r\n{"epoch" : 7,\r\n\t"samples": {"re": [[1, 2e0]], "im": [[3, 4]]}, "algorithm": "default", "user": '
    )
    name = 'Zoë "RE": "RE'
    (snapshot,) = decode_json(f"{text}{json.dumps(name, ensure_ascii=False)}}}\r\n".encode(encoding))
    assert (snapshot.user, snapshot.epoch) == (name, 7)
    assert snapshot.same_as(Snapshot(name, 7, np.array([[1 + 3j, 2 + 4j]]), algorithm="default"))


def test_nan_passes_only_as_a_declared_gap():
    samples = np.array([1, np.nan, 2j])
    (received,) = decode_batch(encode_batch([sent := Snapshot("ue", 0, samples, has_gaps=True)]))
    assert received.same_as(sent)
    for refused in (Snapshot("ue", 0, samples), Snapshot("ue", 0, samples * np.nan, has_gaps=True)):
        with pytest.raises(InputError, match="NaN"):
            refused.check()


@pytest.mark.parametrize(
    ("written", "epoch"), [("7.0", 7), ("-7e2", -700), ("7.5", None), ("1e17", None), ("true", None)]
)
def test_an_epoch_may_have_a_point_if_it_is_surely_that_integer(written, epoch):
    body = f'{{"user": "ue", "epoch": {written}, "samples": {{"re": [1], "im": [0]}}}}'.encode()
    if epoch is None:
        with pytest.raises(InputError, match="epoch"):
            decode_json(body)
    else:
        assert repr(decode_json(body)[0].epoch) == repr(Snapshot("ue", float(written), np.ones(1)).epoch) == repr(epoch)


def test_a_batch_cut_short_anywhere_or_padded_is_refused():
    data = encode_batch([Snapshot("ue", epoch, np.ones(4, complex)) for epoch in range(2)])
    for damaged in [*(data[:length] for length in range(len(data))), data + b"\0"]:
        with pytest.raises(InputError):
            decode_batch(damaged)


@given(snapshots, st.data())
def test_a_corrupted_batch_is_refused_or_valid(snapshot, data):
    body = bytearray(encode_batch([snapshot]))
    body[data.draw(st.integers(0, len(body) - 1))] = data.draw(st.integers(0, 255))
    with suppress(InputError):
        assert all(decoded.has_gaps or np.isfinite(decoded.samples).all() for decoded in decode_batch(bytes(body)))


@given(
    arrays(float, (4, 4), elements=st.integers(-3, 3)), st.sampled_from([(0, 1), (0, 1, 2), (0, 1, 3), (0, 1, 2, 3)])
)
def test_covariances_are_the_matrices_with_positive_eigenvalues(root, observed):
    matrix = (root @ root.T - 0.123 * np.eye(4))[np.ix_(observed, observed)]
    units = np.array([1e-4, 1e-3, 1e-4, 1e-11])[list(observed)]
    path = Path(0.1, 0.2, 1j, matrix * np.outer(units, units), *(0.0 if i in observed else None for i in (2, 3)))
    assert are_sound(to_records([path]).tobytes()) == (np.linalg.eigvalsh(matrix).min() > 0)


@pytest.mark.parametrize(
    ("field", "value"),
    [("kind", 2), ("observed", 0), ("observed", 19), ("mean", 1.5), ("mean", np.nan), ("period", 0), ("gain", np.inf)],
)
def test_a_measurement_out_of_range_does_not_travel(field, value):
    records = to_records([Path(0.1, 0.2, 1j, np.eye(2)), Place(np.ones(3), np.eye(3), 0.5)])
    records[field][0] = value
    assert only_sound(records.tobytes()) == records[1:].tobytes()
    with pytest.raises(InputError, match="finite and in range"):
        reports.decode_reports(reports.join(reports.REPORTS, [StationReport("ue", 0, 0, records.tobytes(), 1).pack()]))


def test_packed_reports_and_priors_keep_the_layout_of_their_version():
    """They are stored as well as sent. If this fails, the change needs a new version and a migration."""
    covariance = [1, 0.5, 0, 0, 0.5, 2, 0, 0, *[0] * 8]
    record = struct.pack("<hhi4d16d4d3d", 0, 0, 3, 0.1, 0.2, 0, 0, *covariance, *[np.inf] * 4, 0, 0, 0)
    assert to_records([Prior(0.1, 0.2, np.array([[1, 0.5], [0.5, 2]]))]).tobytes() == record
    assert MEASUREMENT.itemsize == 224

    packed = struct.pack("<qdddIHHHBB", -7, 5.0, 2.5, 0.25, 99, 1, 3, 4, 1, 0) + "uëodd!".encode() + record
    report = StationReport("uë", -7, 5.0, record, 0.25, 99, 2.5, "default", False, "odd!")
    assert reports.decode_reports(b"NFXR" + struct.pack("<HHH", 2, 1, 2) + b"{}" + packed) == (
        [(report, packed)],
        b"{}",
    )
    assert report.pack() == packed

    packed = struct.pack("<qiIHB", -7, 2, 99, 2, 1) + b"ue" + record
    prior = StationPrior("ue", -7, 2, record, 99)
    assert reports.decode_priors(b"NFXP" + struct.pack("<HHH", 2, 1, 0) + packed) == [prior]
    assert prior.pack() == packed


def test_a_batch_of_reports_that_is_cut_padded_or_corrupted_is_refused_or_valid():
    record = to_records([Path(0.1, 0.2, 1j, np.eye(2))]).tobytes()
    data = reports.join(reports.REPORTS, [StationReport("ue", e, 1.0, record, 1.0).pack() for e in range(2)], b"{}")
    for damaged in [*(data[:length] for length in range(len(data))), data + b"\0"]:
        with pytest.raises(InputError):
            reports.decode_reports(damaged)
    for place in range(len(data)):
        with suppress(InputError):
            decoded, _ = reports.decode_reports(data[:place] + b"\xff" + data[place + 1 :])
            assert [np.isfinite(report.to_report().paths[0].coordinates).all() for report, _ in decoded] == [True] * 2


def test_batches_shrink_until_they_pass_and_stay_that_small():
    batcher, tried, passed = Batcher(), [], []

    def post(batch):
        tried.append(size := sum(map(len, batch)))
        passed.extend(batch if size <= 100 else [])
        return size <= 100

    messages = [bytes([n]) * 10 for n in range(64)]
    batcher.send(messages, post)
    batcher.send(messages, post)
    assert passed == messages * 2
    assert [size for size in tried if size > 100] == [640, 320, 160]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"user": ""}, "user name"),
        ({"user": "a\n"}, "control character"),
        ({"user": "\udc80"}, "user name"),
        ({"epoch": 1.5}, "64-bit integer"),
        ({"samples": np.ones((2, 4, 1, 1))}, r"shape \(2, 4, 1, 1\)"),
        ({"samples": np.broadcast_to(1j, (512, 4096))}, "1048576 samples"),
        ({"samples": np.broadcast_to(1j, (2, 40_000))}, "32768 subcarriers"),
        ({"samples": np.array([1, np.inf], np.complex64)}, "infinite"),
        ({"time_s": 1.7e12}, "give seconds"),
        ({"time_s": np.nan}, "give seconds"),
        ({"samples": np.array([1, np.inf])}, "infinite"),
        ({"pilot": 0}, "pilot"),
        ({"noise_variance": np.nan}, "noise variance"),
        ({"algorithm": "best"}, "best"),
    ],
)
def test_a_bad_snapshot_names_its_fault(fields, cause):
    with pytest.raises(InputError, match=cause):
        Snapshot(**{"user": "ue", "epoch": 0, "samples": np.ones(4, complex)} | fields).check()

"""Stations that start late, drop snapshots or count their own epochs; and SigMF as the `sigmf` package writes it."""

import json
import tarfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from sigmf import SigMFCollection, SigMFFile

from nearfix import InputError
from tests.files.samples import BAND, SITE, H, Y, load, opened, same, save_hdf5, save_sigmf

KEPT = [[0, 1, 2, 3, 4], [2, 3, 4], [0, 1, 3, 4]]
"""The second station starts late, and the third drops a snapshot."""
GAPPY = np.where(np.array([[epoch in own for own in KEPT] for epoch in range(5)])[..., None], Y, np.nan)
START = 1740823200  # 2025-03-01T10:00:00Z


def own_arrays(**clocks):
    arrays = {f"Y_bs{n + 1}": Y[own, n] for n, own in enumerate(KEPT)}
    return arrays | {
        f"{name}_bs{n + 1}": make(np.array(own), n) for name, make in clocks.items() for n, own in enumerate(KEPT)
    }


def jittered(epochs, station):
    return 50 + 0.1 * epochs + 0.001 * station


def counted_alone(epochs, _):
    return np.arange(len(epochs))


@pytest.mark.parametrize(
    "clocks",
    [{"epochs": lambda epochs, _: epochs + 7}, {"times": jittered}, {"epochs": counted_alone, "times": jittered}],
)
def test_arrays_and_tables_go_by_their_numbers_or_times(tmp_path, clocks):
    np.savez(tmp_path / "a.npz", **own_arrays(**clocks))
    save_hdf5(tmp_path / "a.h5", {"/".join(name.split("_")[::-1]): v for name, v in own_arrays(**clocks).items()})
    rows = [
        {name[:-1]: make(np.array(own), s)[row] for name, make in clocks.items()}
        | {"station": s, "antenna": m, "value": Y[e, s, m]}
        for s, own in enumerate(KEPT)
        for row, e in enumerate(own)
        for m in range(8)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "a.csv")
    for name in ("a.npz", "a.h5", "a.csv"):
        recording, samples = opened(tmp_path / name)
        same(samples, GAPPY)
        if "times" in clocks:
            np.testing.assert_allclose(recording.times, 50 + np.arange(5) / 10, atol=0.002)
        else:
            assert recording.epochs.tolist() == [7, 8, 9, 10, 11]


def test_cells_and_structs_go_by_their_numbers(tmp_path):
    structs = np.array([(Y[own, n], np.array(own)) for n, own in enumerate(KEPT)], [("Y", "O"), ("epochs", "O")])
    for variables in ({"bs": structs}, {"Y": structs["Y"], "epochs": structs["epochs"]}):
        savemat(tmp_path / "a.mat", variables)
        same(load(tmp_path / "a.mat"), GAPPY)


def test_one_array_with_a_column_of_epochs_for_each_station(tmp_path):
    np.savez(tmp_path / "a.npz", samples=np.stack([Y[:4, 0], Y[1:, 1], Y[:4, 2]], 1), epochs=np.c_[0:4, 1:5, 0:4])
    expected = Y.copy()
    expected[0, 1] = expected[4, [0, 2]] = np.nan
    recording, samples = opened(tmp_path / "a.npz")
    same(samples, expected)
    assert "give --align order" in recording.notes[-1]
    same(load(tmp_path / "a.npz", align="order"), np.stack([Y[:4, 0], Y[1:, 1], Y[:4, 2]], 1))


def in_step(**clocks):
    arrays = {f"Y_bs{n + 1}": Y[:, n] for n in range(3)}
    return arrays | {f"{name}_bs{n + 1}": make(np.arange(5), n) for name, make in clocks.items() for n in range(3)}


def fast_clock(epochs, station):
    return 0.1 * epochs + 0.2 * (station == 1)


STAMPS = np.arange(5)[:, None] / 10
IN_STEP = {
    "numbers and a fast clock": in_step(epochs=lambda epochs, _: epochs, times=fast_clock),
    "shared numbers and a fast clock": in_step(times=fast_clock) | {"epochs": np.arange(5)},
    "shared positions and a fast clock": in_step(times=fast_clock) | {"positions": np.arange(10.0).reshape(5, 2)},
    "clocks 40 ms apart": in_step(times=lambda epochs, n: 0.1 * epochs + 0.04 * n),
    "stamps that jitter": in_step(times=lambda epochs, n: 0.1 * epochs + 0.04 * (epochs == 2) * (n == 1)),
    "clocks since boot": in_step(times=lambda epochs, n: 0.1 * epochs + 977 * n),
    "clocks that stand": in_step(times=lambda epochs, _: np.float32(START + 0.1 * epochs)),
    "own counters": in_step(epochs=lambda epochs, n: epochs + 1000 * n),
    "repeated frames": in_step(frame=lambda epochs, _: epochs // 2),
    "temperatures": in_step(T=lambda epochs, n: 20 + np.sin(3 * epochs + n)),
    "numbers for one station": in_step() | {"epochs_bs2": np.arange(5)},
    "an axis and a fast clock": {"samples": Y, "timestamps": STAMPS + np.array([0, 0.2, 0])},
    "an axis and clocks since boot": {"samples": Y, "time": STAMPS + np.array([5, 977, 31])},
    "an axis and own frames": {"samples": Y, "frame": np.arange(5)[:, None] + [0, 2, 1]},
    "an axis and a frequency offset": {"samples": Y, "freq_offset": np.arange(5.0)},
    "any name and a carrier": {"Y": Y.T, "frequency_hz": np.full(5, 100e9)},
}


@pytest.mark.parametrize("name", IN_STEP)
def test_stations_in_step_stay_so_whatever_is_stored_beside_them(tmp_path, name):
    np.savez(tmp_path / "a.npz", **IN_STEP[name])
    same(load(tmp_path / "a.npz"), Y)


@pytest.mark.parametrize("stops_early", [0, 1])
def test_an_epoch_column_beats_a_fast_clock_which_is_outvoted(tmp_path, stops_early):
    rows = [(e, s, m, z, fast_clock(e, s)) for (e, s, m), z in np.ndenumerate(Y) if s != 1 or e < 5 - stops_early]
    pd.DataFrame(rows, columns=["epoch", "station", "antenna", "value", "time"]).to_csv(path := tmp_path / "a.csv")
    recording, samples = opened(path)
    same(samples[:4], Y[:4])
    np.testing.assert_allclose(recording.times, np.arange(5) / 10)
    assert any("give --align times" in note for note in recording.notes)
    assert any("station bs2 is up to 0.2 s ahead" in note for note in recording.notes)
    same(load(path, align="times")[2:5, 1], Y[:3, 1])


@pytest.mark.parametrize(
    "clock", [{"epochs": lambda epochs, n: epochs + 1000 * n}, {"times": lambda epochs, n: epochs + 977.3 * n}]
)
def test_counts_and_clocks_that_never_meet_start_together_and_keep_their_gaps(tmp_path, clock):
    np.savez(tmp_path / "a.npz", **own_arrays(**clock))
    recording, samples = opened(tmp_path / "a.npz")
    same(samples[:, [0, 2]], GAPPY[:, [0, 2]])
    same(samples[:3, 1], Y[2:, 1])
    assert any("taken to start together" in note for note in recording.notes)


def test_clocks_a_part_of_a_period_apart_still_show_a_late_start(tmp_path):
    np.savez(path := tmp_path / "a.npz", **own_arrays(times=lambda epochs, n: 0.1 * epochs + 0.04 * (n == 1)))
    same(load(path), GAPPY)
    with pytest.raises(InputError, match="--align is numbers, but the stations do not all have numbers"):
        load(path, align="numbers")


@pytest.mark.parametrize(
    "clock",
    [
        {"time_ms": 1000.0 * (START + np.arange(5))},
        {"timestamps": 10**9 * (START + np.arange(5))},
        {"times": np.datetime64("2025-03-01T10:00:00.000") + np.arange(5) * 1000},
    ],
)
def test_times_come_in_seconds(tmp_path, clock):
    np.savez(tmp_path / "a.npz", samples=Y, **clock)
    same(opened(tmp_path / "a.npz")[0].times, START + np.arange(5.0))


def record(folder, name, samples, *captures, **fields):
    """Samples (time, channels), and each capture as (its first sample, its fields)."""
    (data := folder / f"{name}.sigmf-data").parent.mkdir(exist_ok=True)
    samples.astype("<c8").tofile(data)
    fields = {"datatype": "cf32_le", "num_channels": samples.shape[1]} | fields
    meta = SigMFFile(data_file=data, global_info={f"core:{key}": value for key, value in fields.items()})
    for start, capture in captures or [(0, {})]:
        meta.add_capture(start, {f"core:{key}": value for key, value in capture.items()})
    meta.tofile(data.with_suffix(".sigmf-meta"))
    return meta


def collect(folder, names=("bs1", "bs2", "bs3")):
    SigMFCollection([f"{name}.sigmf-meta" for name in names], base_path=folder).tofile(folder / "all.sigmf-collection")
    return folder / "all.sigmf-collection"


def date(seconds):
    return f"2025-03-01T10:00:{seconds:012.9f}Z"


CAPTURES = {
    "global index": (lambda epoch, row: {"global_index": 100 + epoch}, {}),
    "dates": (lambda epoch, row: {"datetime": date(epoch / 10)}, {"sample_rate": 10}),
    "dates at a high rate": (lambda epoch, row: {"datetime": date(epoch * 5e-8)}, {"sample_rate": 20e6}),
    "own counts": (lambda epoch, row: {"datetime": date(epoch / 10), "global_index": row}, {"sample_rate": 10}),
    "whole seconds": (lambda epoch, row: {"datetime": date(0), "global_index": epoch}, {"sample_rate": 10}),
}


@pytest.mark.parametrize("name", CAPTURES)
def test_sigmf_goes_by_its_captures(tmp_path, name):
    capture, fields = CAPTURES[name]
    for station, own in enumerate(KEPT):
        runs = [(row, capture(epoch, row)) for row, epoch in enumerate(own) if epoch - 1 not in own]
        record(tmp_path, f"bs{station + 1}", Y[own, station], *runs, **fields)
    recording, samples = opened(collect(tmp_path))
    same(samples, GAPPY)
    same(load(tmp_path), GAPPY)
    if fields:
        np.testing.assert_allclose(recording.times - START, np.arange(5) / fields["sample_rate"], atol=1e-6)


def test_a_dated_capture_for_each_snapshot_of_a_band(tmp_path):
    for station, own in enumerate(KEPT):
        bursts = [(6 * row, {"datetime": date(epoch / 10 + station / 1000)}) for row, epoch in enumerate(own)]
        record(tmp_path, f"bs{station + 1}", H[own, station].swapaxes(1, 2).reshape(-1, 8), *bursts, sample_rate=20e6)
    same(load(collect(tmp_path), BAND), np.where(np.isnan(GAPPY[..., None]), np.nan, H))


def test_a_gap_within_a_snapshot_costs_that_snapshot(tmp_path):
    samples = np.delete(H.transpose(0, 3, 1, 2).reshape(30, 24), [14, 15], axis=0)
    record(tmp_path, "a", samples, (0, {"global_index": 0}), (14, {"global_index": 16}))
    recording, found = opened(tmp_path / "a", BAND)
    same(found, H[[0, 1, 3, 4]])
    assert recording.epochs.tolist() == [0, 1, 3, 4]


UNRELATED = {
    "stamped as saved": (lambda n: {"datetime": date(2 * n)}, {}),
    "stamped as saved, with a rate": (lambda n: {"datetime": date(0.35 * n)}, {"sample_rate": 10}),
    "own indices": (lambda n: {"global_index": 7919 * n}, {}),
    "no date": (lambda n: {"datetime": "2025-02-30T10:00:00Z"}, {}),
}


@pytest.mark.parametrize("name", UNRELATED)
def test_captures_that_cannot_align_leave_the_order_with_a_note(tmp_path, name):
    capture, fields = UNRELATED[name]
    for n in range(3):
        captures = [{f"core:{key}": value for key, value in capture(n).items()}]
        save_sigmf(tmp_path / f"bs{n + 1}", Y[:, n], captures=captures, **fields)
    recording, samples = opened(tmp_path)
    same(samples, Y)
    assert recording.notes


def test_a_date_in_a_leap_second(tmp_path):
    captures = [{"core:datetime": "2016-12-31T23:59:60.5Z"}]
    recording, _ = opened(save_sigmf(tmp_path / "a", Y.reshape(5, 24), captures=captures, sample_rate=1))
    same(recording.times, 1483228800.5 + np.arange(5.0))


def test_channels_go_by_their_numbers(tmp_path):
    names = [f"ch{number}" for number in range(24)]
    for name, column in zip(names, Y.reshape(5, 24).T, strict=True):
        record(tmp_path, name, column[:, None])
    same(load(tmp_path), Y)
    same(load(collect(tmp_path, sorted(names))), Y)
    (tmp_path / "all.sigmf-collection").unlink()
    wired = np.roll(Y.reshape(5, 24), -5, axis=1).reshape(Y.shape)
    same(load(collect(tmp_path, [*names[5:], *names[:5]])), wired)
    same(load(tmp_path, variable=names), Y)
    (tmp_path / "all.sigmf-collection").unlink()
    as_listed = Y.reshape(5, 24)[:, sorted(range(24), key=str)].reshape(Y.shape)
    same(load(collect(tmp_path, sorted(names)), variable="all.sigmf-collection"), as_listed)


def test_an_archive_in_any_order_with_equal_names_in_its_folders(tmp_path):
    for station, channel in np.ndindex(3, 8):
        record(tmp_path, f"bs{station + 1}/ch{channel + 5}", Y[:, station, channel, None])
    files = sorted(tmp_path.glob("*/*"))
    with tarfile.open(tmp_path / "a.sigmf", "w") as archive:
        for index in np.random.default_rng(0).permutation(len(files)):
            archive.add(files[index], f"run-bs1/{files[index].relative_to(tmp_path)}")
    same(load(tmp_path / "a.sigmf"), Y)


def test_the_packages_own_archive(tmp_path):
    record(tmp_path, "a", Y.reshape(5, 24)).archive(tmp_path / "packed.sigmf")
    same(load(tmp_path / "packed.sigmf"), Y)


def test_a_wrong_checksum_or_a_shared_dataset_is_refused(tmp_path):
    for n in range(3):
        record(tmp_path, f"bs{n + 1}", Y[:, n])
    collection, meta = collect(tmp_path), tmp_path / "bs2.sigmf-meta"
    assert opened(collection)[0].notes == ()
    meta.write_text(meta.read_text() + "\n")
    assert "does not have the collection's hash" in opened(collection)[0].notes[0]
    Y[::-1, 1].astype("<c8").tofile(tmp_path / "bs2.sigmf-data")
    with pytest.raises(InputError, match=r"bs2\.sigmf-data\" does not have the checksum"):
        load(collection)
    same(load(collection, ignore="core:sha512")[::-1, 1], Y[:, 1])
    meta.write_text(
        json.dumps({"global": {"core:datatype": "cf32", "core:num_channels": 8, "core:dataset": "bs1.sigmf-data"}})
    )
    with pytest.raises(InputError, match="both take their samples from"):
        load(collection)


def test_epochs_on_another_carrier_are_left_out(tmp_path):
    carrier = 299792458 / SITE.stations[0].array.wavelength
    record(tmp_path, "a", Y.reshape(5, 24), (0, {"frequency": 0.998 * carrier}), (2, {"frequency": carrier}), (3, {}))
    recording, samples = opened(tmp_path / "a")
    same(samples[2:], Y[2:])
    assert np.isnan(samples[:2]).all()
    assert "is retuned" in recording.notes[-1]
    recording, samples = opened(tmp_path / "a", follow_hops=True)
    same(samples, Y)
    np.testing.assert_allclose(recording.carriers[:, 0] / carrier, [0.998, 0.998, 1, 1, 1])

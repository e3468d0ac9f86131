"""Subcarrier axes, panels, combiners and sites of mixed shapes, in every format."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from nearfix import InputError, Site, open_recording
from nearfix.model.arrays import PlanarArray
from nearfix.recordings import write_recording
from nearfix.recordings.recording import snapshots
from tests.files.samples import BAND, SITE, H, draw, load, make_site, opened, same, save_hdf5, save_sigmf, save_v73

WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "a.mat": savemat,
    "b.mat": save_v73,
    "a.h5": save_hdf5,
}
ONE = replace(BAND, stations=BAND.stations[:1])
MIXED = Site(
    stations=(
        BAND.stations[0],
        replace(SITE.stations[1], combiner=draw(3, 8)),
        replace(SITE.stations[2], array=PlanarArray(2, 2, 0.003), subcarriers=(-1e6, 1e6)),
    )
)
PARTS = [H[:, 0], H[:, 1, :3, 0], H[:, 2, :4, :2]]


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def save(**arrays):
        WRITERS[request.param](tmp_path / request.param, arrays)
        return tmp_path / request.param

    return save


def panels(site, **settings):
    return replace(site, stations=[replace(s, array=PlanarArray(2, 4, 0.003), **settings) for s in site.stations])


def long_table(samples, labels):
    rows = [(e, f"bs{s + 1}", m, labels[k], z.real, z.imag) for (e, s, m, k), z in np.ndenumerate(samples)]
    return pd.DataFrame(rows, columns=["epoch", "station", "antenna", "subcarrier", "re", "im"]).dropna()


def test_a_band_in_any_axis_order(save):
    for order in permutations(range(4)):
        same(load(save(H=H.transpose(order)), BAND), H)
    same(load(save(H=H[0]), BAND), H[:1])
    same(load(save(H=H[:, 0]), ONE), H[:, :1])
    same(load(save(H=np.stack([H.real, H.imag], axis=-1)), BAND), H)


def test_a_panel_with_axes_of_its_own(save):
    grid = H.reshape(5, 3, 2, 4, 6)
    same(load(save(H=grid), panels(BAND)), H)
    same(load(save(H=grid.T), panels(BAND)), H)
    same(load(save(H=grid[..., 0]), panels(SITE)), H[..., 0])
    same(load(save(H=grid), panels(BAND, antenna_order="columns_from_top")), grid.swapaxes(2, 3).reshape(H.shape))


def test_stations_of_mixed_shapes(save, tmp_path):
    path = save(**{f"bs{n}": part for n, part in enumerate(PARTS, 1)})
    with open_recording(path, MIXED) as recording:
        block, (*_, last) = recording.read(), recording
        for found, part, one, padded in zip(
            recording.read_stations(), PARTS, last, snapshots(MIXED, block[4]), strict=True
        ):
            same(found, part)
            same(one, part[4])
            same(padded, part[4])
    assert block.shape == recording.shape == H.shape
    assert np.isfinite(block).sum() == sum(part.size for part in PARTS)
    same(load(save(samples=H), MIXED), block)
    long_table(block, range(6)).to_csv(tmp_path / "a.csv")
    same(load(tmp_path / "a.csv", MIXED), block)


def test_times_and_heights_are_written_and_read(tmp_path):
    times, positions = 1.7e9 + np.arange(5) / 10, np.arange(15.0).reshape(5, 3)
    write_recording(tmp_path / "a.npz", H.astype(np.complex64), positions, times)
    recording, samples = opened(tmp_path / "a.npz", BAND)
    for found, written in ((samples, H), (recording.times, times), (recording.positions, positions)):
        same(found, written)
    with np.load(tmp_path / "a.npz") as data:
        assert (data["nearfix_format"], data["samples"].dtype) == (2, np.complex64)


def band_of(count):
    """Two paths at each of three stations, shape (stations, antennas, subcarriers)."""
    delays = np.exp(-1j * np.array([[0.1, 0.3], [0.2, 0.25], [0.05, 0.4]])[..., None] * np.arange(count))
    return (draw(3, 8, 2) * [1, 0.4]) @ delays


@pytest.mark.parametrize(
    ("arrays", "site"),
    [
        ({"H": band_of(4)[None]}, SITE),
        ({"H": draw(3, 8, 12), "freqs": np.arange(12.0)}, SITE),
        ({"H": np.stack([band_of(52)] * 6)}, BAND),  # as many epochs as the site has subcarriers
        ({"H": H}, SITE),
        ({"H": H[:, 0]}, make_site((8,))),
        ({"H": H[..., 0]}, BAND),
    ],
)
def test_subcarriers_are_never_taken_for_epochs(tmp_path, arrays, site):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match="et `subcarriers`"):
        load(tmp_path / "a.npz", site)


@pytest.mark.parametrize(
    "samples", [band_of(52), draw(3, 8, 1) * np.ones(20), draw(3, 8, 1) * np.exp(0.3j * np.arange(20))]
)
def test_a_steady_phase_may_be_a_band_or_a_still_user_so_it_gets_a_note(tmp_path, samples):
    np.savez(tmp_path / "a.npz", H=samples)
    recording, found = opened(tmp_path / "a.npz")
    same(found, samples.transpose(2, 0, 1))
    assert "set `subcarriers`" in recording.notes[0]


def test_steady_epochs_are_read_when_the_file_or_the_user_says_so(tmp_path):
    np.savez(tmp_path / "a.npz", H=band_of(52), times=np.arange(52.0))
    np.savez(tmp_path / "b.npz", H=band_of(52))
    np.savez(tmp_path / "c.npz", H=band_of(52).transpose(2, 0, 1))
    same(load(tmp_path / "a.npz"), band_of(52).transpose(2, 0, 1))
    same(load(tmp_path / "b.npz", axes="stations,antennas,epochs"), band_of(52).transpose(2, 0, 1))
    assert "may be subcarriers" in opened(tmp_path / "c.npz")[0].notes[0]


@pytest.mark.parametrize("labels", [range(6), range(1, 7), range(-3, 3), range(-2500, 2501, 1000)])
def test_a_subcarrier_column_counts_places_or_gives_indices(tmp_path, labels):
    long_table(H, labels).sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    same(load(tmp_path / "a.csv", BAND), H)


def test_signed_indices_go_to_the_places_that_the_site_gives_them(tmp_path):
    long_table(H, [0, 1, 2, -3, -2, -1]).query("subcarrier != 0").to_csv(path := tmp_path / "a.csv")
    site = make_site(subcarriers=np.arange(6) * 1e6, subcarrier_order="dc_first", ignored_subcarriers=(0,))
    same(load(path, site), H * (np.arange(6) > 0))
    long_table(H, [-3, -2, -1, 1, 2, 3]).to_csv(path)
    with pytest.raises(InputError, match="numbered -3 to 3, which are not the 6 in the site file"):
        load(path, BAND)
    with pytest.raises(InputError, match=r"second, different sample.*set `subcarriers`"):
        load(path)


def test_a_row_for_each_antenna_or_station(tmp_path):
    keys = [range(5), ["bs1", "bs2", "bs3"], range(8)]
    for depth in (2, 3):
        index = pd.MultiIndex.from_product(keys[:depth], names=["epoch", "station", "antenna"][:depth])
        pd.DataFrame(H.reshape(len(index), -1), index).add_prefix("h").to_csv(tmp_path / "a.csv")
        same(load(tmp_path / "a.csv", BAND), H)
    np.savetxt(tmp_path / "a.csv", H.reshape(-1, 6))
    same(load(tmp_path / "a.csv", BAND), H)


def test_sigmf_and_raw_files_hold_the_subcarriers_in_turn(tmp_path):
    same(load(save_sigmf(tmp_path / "a", H.transpose(0, 3, 1, 2).reshape(30, 24)), BAND), H)
    same(load(save_sigmf(tmp_path / "a", H.reshape(-1, 1)), BAND, axes="e,s,a,subcarriers"), H)
    with pytest.raises(InputError, match="whole epochs of 6"):
        load(save_sigmf(tmp_path / "a", draw(32, 24)), BAND)
    H.astype("<c8").tofile(tmp_path / "a.cf32")
    same(load(tmp_path / "a.cf32", BAND), H)


def test_the_widest_band_is_read_a_snapshot_at_a_time(tmp_path):
    site, snapshot = make_site((64,), subcarriers=np.arange(3276) * 30e3), draw(64, 3276)
    np.save(tmp_path / "a.npy", np.broadcast_to(snapshot.astype(np.complex64), (4, 64, 3276)))
    with open_recording(tmp_path / "a.npy", site) as recording:
        assert [block.shape for block in recording.blocks()] == [(1, 1, 64, 3276)] * 4
        same(next(iter(recording))[0], snapshot)


def test_a_recorder_that_was_stopped_in_mid_epoch(tmp_path):
    save_sigmf(tmp_path / "a", H.transpose(0, 3, 1, 2).reshape(30, 24))
    H.astype("<c8").tofile(tmp_path / "a.cf32")
    for path in (tmp_path / "a.sigmf-data", tmp_path / "a.cf32"):
        path.write_bytes(path.read_bytes()[:-203])
        with pytest.raises(InputError, match="--ignore remainder"):
            load(path, BAND)
        same(load(path, BAND, ignore="remainder"), H[:4])

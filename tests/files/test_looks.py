"""Looks, and their carriers, in every format of a recording."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

from nearfix import InputError, load_site
from nearfix.recordings.writing import write_recording
from nearfix.site.file import dump_site
from tests.files.samples import (
    BAND,
    SITE,
    Y,
    csv_rows,
    csv_text,
    draw,
    load,
    make_site,
    opened,
    same,
    save_hdf5,
    save_sigmf,
    save_v73,
)

LOOKS = make_site(looks=4, subcarriers=BAND.stations[0].subcarriers)
Z = draw(5, 3, 8, 6, 4)
CARRIERS = 1e11 + 1e7 * np.random.default_rng(0).integers(-50, 50, (5, 4))
EACH_STATIONS = np.repeat(CARRIERS[:, None], 3, axis=1)


def test_a_site_file_has_version_3_only_with_looks(tmp_path):
    for settings, version in (({"polarization": 1}, 2), ({"polarization": "both"}, 3), ({"looks": 2}, 3)):
        site = make_site(polarizations=2, **settings)
        (tmp_path / "site.toml").write_text(text := dump_site(site))
        assert f"version = {version}" in text
        assert load_site(tmp_path / "site.toml") == site


def test_a_written_recording_has_version_3_only_with_looks(tmp_path):
    path = tmp_path / "walk.npz"
    for samples, options, version in ((Y, {}, 1), (Z[..., 0], {}, 2), (Z[:, :, :, 0], {"looks": 4}, 3)):
        write_recording(path, samples, **options)
        with np.load(path) as file:
            assert file["nearfix_format"] == version
    same(load(path, make_site(looks=4)), Z[:, :, :, 0])
    write_recording(path, Z, look_carriers=CARRIERS)
    recording, samples = opened(path, LOOKS)
    same(samples, Z)
    same(recording.carriers_at(2)[1], CARRIERS[2])
    assert not recording.notes


@pytest.mark.parametrize("save", [savemat, save_v73, save_hdf5])
def test_arrays_have_their_axes_in_any_order(tmp_path, save):
    save(path := tmp_path / "walk.mat", {"H": Z.transpose(4, 3, 2, 1, 0), "fc_mhz": CARRIERS.T / 1e6})
    recording, samples = opened(path, LOOKS)
    same(samples, Z)
    same(recording.look_carriers, EACH_STATIONS)


def test_each_station_has_its_own_looks_and_carriers(tmp_path):
    site = replace(SITE, stations=[replace(SITE.stations[0], looks=4), BAND.stations[1], LOOKS.stations[2]])
    own = {"Y_bs1": Z[:, 0, :, 0], "Y_bs2": Z[:, 1, ..., 0], "Y_bs3": Z[:, 2], "look_carriers_bs3": CARRIERS[0]}
    np.savez(tmp_path / "walk.npz", **own)
    recording, padded = opened(tmp_path / "walk.npz", site)
    assert [np.isnan(carriers).all() for carriers in recording.carriers_at(4)[::2]] == [True, False]
    assert recording.carriers_at(4)[1] is None
    np.save(tmp_path / "padded.npy", padded)
    same(load(tmp_path / "padded.npy", site), padded)
    same(padded[:, 0, :, 0], own["Y_bs1"])
    same(padded[:, 1, ..., 0], own["Y_bs2"])


def test_a_look_with_too_few_samples_is_missing_alone(tmp_path):
    lost = Z.copy()
    lost[1, 2, 1:, :, 3] = np.nan
    np.save(tmp_path / "walk.npy", lost)
    lost[1, 2, :, :, 3] = np.nan
    same(load(tmp_path / "walk.npy", LOOKS), lost)


def test_raw_samples_and_folders(tmp_path):
    Z.astype(np.complex64).tofile(tmp_path / "walk.cf32")
    same(load(tmp_path / "walk.cf32", LOOKS), Z)
    np.moveaxis(Z, -1, 1).astype(np.complex64).tofile(tmp_path / "walk.cf32")
    same(load(tmp_path / "walk.cf32", LOOKS, axes="e,l,st,a,su"), Z)
    (folder := tmp_path / "points").mkdir()
    for epoch in range(5):
        np.savez(folder / f"point_{epoch}.npz", samples=Z[epoch], carriers=CARRIERS[epoch])
    recording, samples = opened(folder, LOOKS)
    same(samples, Z)
    same(recording.look_carriers, EACH_STATIONS)


@pytest.mark.parametrize("axes", [None, "epochs,looks,subcarriers,stations,antennas"])
def test_sigmf_has_look_after_look_each_with_its_capture(tmp_path, axes):
    captures = [{"core:sample_start": 6 * n, "core:frequency": hertz} for n, hertz in enumerate(CARRIERS.ravel())]
    meta = save_sigmf(tmp_path / "walk", Z.transpose(0, 4, 3, 1, 2).reshape(-1, 24), captures=captures)
    recording, samples = opened(meta, LOOKS, axes=axes)
    same(samples, Z)
    same(recording.look_carriers, EACH_STATIONS)


def test_csv_has_a_look_column_or_the_looks_along_a_row(tmp_path):
    path = tmp_path / "walk.csv"
    rows = [[*(n + 1 for n in i), CARRIERS[i[0], i[4]] / 1e9, z.real, z.imag] for i, z in np.ndenumerate(Z)]
    header = "epoch,station,antenna,subcarrier,Look,carrier (GHz),re,im"
    path.write_text(csv_text([map(str, row) for row in rows[::-1]], header))
    recording, samples = opened(path, LOOKS)
    same(samples, Z)
    assert recording.look_carriers == pytest.approx(EACH_STATIONS)
    assert not recording.notes
    with pytest.raises(InputError, match="has looks 1 to 4 here, but 3 in the site file"):
        load(path, make_site(looks=3, subcarriers=BAND.stations[0].subcarriers))
    with pytest.raises(InputError, match="set `looks` in the site file"):
        load(path, BAND)
    for shape in ((5, -1), (15, -1), (120, -1)):
        np.savetxt(path, Z.reshape(shape), delimiter=",")
        same(load(path, LOOKS), Z)
    rows = [[str(e), f"bs{s + 1}", *map(str, Z[e, s].ravel())] for e, s in np.ndindex(5, 3)]
    path.write_text(csv_text(rows, ",".join(["epoch", "station", *(f"h{n}" for n in range(192))])))
    same(load(path, LOOKS), Z)


def test_a_column_called_look_is_left_unused_at_a_site_without_looks(tmp_path):
    rows = [[*row, "ahead"] for row in csv_rows(Y)]
    (path := tmp_path / "walk.csv").write_text(csv_text(rows, "epoch,station,antenna,re,im,look"))
    same(load(path), Y)
    with pytest.raises(InputError, match="--rename NAME=look"):
        load(path, make_site(looks=4), ignore="look")


def test_a_mismatch_names_the_setting(tmp_path):
    np.savez(path := tmp_path / "walk.npz", samples=Z, look_carriers=np.arange(1, 5))
    assert "not offsets or channel numbers" in opened(path, LOOKS)[0].notes[0]
    for site, axes in (
        (BAND, None),
        (BAND, "e,st,a,su,l"),
        (replace(LOOKS, stations=make_site(looks=7).stations), None),
    ):
        with pytest.raises(InputError, match="set `looks` in the site file"):
            load(path, site, axes=axes)

"""Users, carriers, units and whatever else a file holds beside its samples, in every format."""

from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from nearfix import InputError
from nearfix.site.model import Calibration
from tests.files.samples import BAND, SITE, H, Y, load, opened, same, save_sigmf, save_v73

USERS = ["cart", "robot", "cart", "robot", "cart"]
WALK = np.arange(10.0).reshape(5, 2)
CARRIER = 299792458 / 0.003


def long_table(path, **columns):
    rows = [
        {name: own[e] for name, own in columns.items()} | {"station": s, "antenna": m, "value": z}
        for (e, s, m), z in np.ndenumerate(Y)
    ]
    pd.DataFrame(rows).to_csv(path, index=False)


def save_as(kind, folder, **columns):
    """The samples Y, with a value of each of these for every epoch."""
    path, arrays = folder / f"a.{kind}", {"Y": Y} | {name: np.array(own) for name, own in columns.items()}
    if kind == "npz":
        np.savez(path, **arrays)
    elif kind == "mat":
        savemat(path, arrays)
    elif kind == "cells.mat":
        savemat(path, {name: own.astype(object) if own.dtype.kind == "U" else own for name, own in arrays.items()})
    elif kind == "v73.mat":
        save_v73(path, {name: own.tolist() if own.dtype.kind == "U" else own for name, own in arrays.items()})
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update({name: own.tolist() if own.dtype.kind == "U" else own for name, own in arrays.items()})
    elif kind == "csv":
        long_table(path, epoch=range(5), **columns)
    elif kind == "matrix.csv":
        pd.DataFrame(Y.reshape(5, 24)).assign(**columns).to_csv(path)
    else:
        path.mkdir()
        for epoch in range(5):
            np.savez(path / f"point_{epoch}.npz", **{name: own[epoch] for name, own in arrays.items()})
    return path


@pytest.mark.parametrize("kind", ["npz", "mat", "cells.mat", "v73.mat", "h5", "csv", "matrix.csv", "folder"])
def test_every_format_is_accounted_for(tmp_path, kind):
    hops = CARRIER * np.array([1, 1.01, 0.99, 1, 1.01])
    beside = {"stamp_sec": [7, 7, 8, 8, 9], "stamp_nsec": [0, 5 * 10**8] * 2 + [0], "rssi": range(5), "remark": USERS}
    path = save_as(kind, tmp_path, user=USERS, carrier_mhz=hops / 1e6, **beside)
    recording, samples = opened(path, follow_hops=True)
    same(samples, Y)
    assert recording.users.tolist() == USERS
    same(recording.times, 7 + np.arange(5) / 2)
    np.testing.assert_allclose(recording.carriers, np.tile(hops[:, None], 3))
    (unused,) = [note for note in recording.notes if note.startswith("Left unused")]
    assert sorted(word.split("{")[0] for word in unused.split('"')[1::2]) == ["remark", "rssi"]
    recording, samples = opened(path, only_user="robot", ignore="carrier_mhz")
    same(samples, Y[1::2])
    assert (recording.epochs.tolist(), recording.carriers) == ([1, 3], None)


def test_sigmf_is_accounted_for(tmp_path):
    captures = [{"core:sample_start": e, "lab:user": user, "lab:gain": 30} for e, user in enumerate(USERS)]
    recording, _ = opened(save_sigmf(tmp_path / "a", Y.reshape(5, 24), captures=captures, author="me"))
    assert recording.users.tolist() == USERS
    assert [note.split(".")[0] for note in recording.notes] == ['Left unused: "lab:gain"']


@pytest.mark.parametrize("key", ["epoch", "time"])
def test_users_may_share_their_epochs(tmp_path, key):
    long_table(tmp_path / "a.csv", mac=USERS, **{key: [0, 0, 1, 1, 2]})
    recording, samples = opened(tmp_path / "a.csv")
    same(samples, Y)
    assert recording.users.tolist() == USERS


@pytest.mark.parametrize("owner", [lambda s, m: s, lambda s, m: m // 4, lambda s, m: f"{s}:{m // 4}"])
def test_a_receivers_address_is_no_user(tmp_path, owner):
    rows = [(e, s, m, z, f"02:00:{owner(s, m)}") for (e, s, m), z in np.ndenumerate(Y)]
    pd.DataFrame(rows, columns=["epoch", "station", "antenna", "value", "mac"]).to_csv(tmp_path / "a.csv")
    recording, samples = opened(tmp_path / "a.csv")
    same(samples, Y)
    assert recording.users is None
    assert recording.notes[0].startswith('Left unused: "mac"')


def test_each_subcarriers_frequency_is_no_carrier(tmp_path):
    rows = [(e, s, m, k, z, 1.01 * CARRIER + 1e6 * k) for (e, s, m, k), z in np.ndenumerate(H)]
    pd.DataFrame(rows, columns=["epoch", "station", "antenna", "sc", "value", "freq_hz"]).to_csv(tmp_path / "a.csv")
    recording, samples = opened(tmp_path / "a.csv", BAND)
    same(samples, H)
    assert recording.carriers is None


@pytest.mark.parametrize(("stated", "followed", "notes"), [(100e9, False, 0), (103e9, True, 1), (3e9, False, 1)])
def test_one_stated_carrier_is_followed_unless_it_is_rounded_or_intermediate(tmp_path, stated, followed, notes):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["Y"], file.attrs["carrier_frequency"] = Y, stated
    recording, _ = opened(tmp_path / "a.h5")
    array = recording.site_at(4).stations[2].array
    assert (array.spacing, len(recording.notes)) == (0.0015, notes)
    assert array.wavelength == pytest.approx(299792458 / stated if followed else 0.003)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_calibrated_delay_turns_the_gain_on_another_carrier(tmp_path, sign):
    calibration = Calibration(np.ones(8, complex), delays=np.full(8, 0.25e-9))  # a quarter turn in 1 GHz
    site = replace(SITE, stations=tuple(replace(s, calibration=calibration, phase_sign=sign) for s in SITE.stations))
    np.savez(tmp_path / "a.npz", Y=Y, fc=CARRIER + 1e9 * (np.arange(5) % 2))
    recording, _ = opened(tmp_path / "a.npz", site, follow_hops=True)
    gains = [recording.site_at(row).stations[0].calibration.gains[0] for row in (0, 1)]
    np.testing.assert_allclose(gains, [1, sign * 1j], atol=1e-3)
    np.savez(tmp_path / "a.npz", Y=Y, fc=CARRIER + 1e9)
    assert opened(tmp_path / "a.npz", site)[0].carriers is None


def test_units_in_names_attributes_texts_and_rows(tmp_path):
    ticks = 100.0 * np.arange(5)
    np.savez(tmp_path / "a.npz", Y=Y, positions_mm=1000 * WALK, time_ms=ticks)
    savemat(tmp_path / "a.mat", {"Y": Y, "pos": 100 * WALK, "pos_unit": "cm", "t": ticks, "time_units": "ms"})
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"Y": Y, "positions": WALK / 0.3048, "times": 1000 * ticks})
        file["positions"].attrs["units"], file["times"].attrs["unit"] = "feet", "microseconds since boot"
    long_table(tmp_path / "a.csv", **{"Time [ms]": ticks, "X (mm)": 1000 * WALK[:, 0], "y_cm": 100 * WALK[:, 1]})
    long_table(tmp_path / "b.csv", time=ticks, x=1000 * WALK[:, 0], y=1000 * WALK[:, 1])
    (tmp_path / "b.csv").write_text((tmp_path / "b.csv").read_text().replace("\n", "\nms,mm,mm,-,-,V\n", 1))
    for name in ("a.npz", "a.mat", "a.h5", "a.csv", "b.csv"):
        recording, _ = opened(tmp_path / name)
        np.testing.assert_allclose(recording.positions, WALK, err_msg=name)
        np.testing.assert_allclose(recording.times, np.arange(5) / 10, err_msg=name)
        assert recording.notes == ()


def test_renaming_says_what_a_variable_holds(tmp_path):
    np.savez(path := tmp_path / "a.npz", Y=Y, tick=np.arange(5), T=[21, 20, 22, 21, 20], frame=np.arange(7, 12))
    recording, _ = opened(path)
    assert (recording.times, recording.epochs[0]) == (None, 0)
    assert recording.notes[0].startswith('Left unused: "tick" and "T".')
    assert "--rename frame=epochs" in recording.notes[1]
    recording, _ = opened(path, rename={"tick": "time_ms", "frame": "epochs"}, ignore="T")
    assert (recording.times[1], recording.epochs[0], recording.notes) == (0.001, 7, ())
    with pytest.raises(InputError, match='nothing called "tock"'):
        load(path, ignore="tock")
    with pytest.raises(InputError, match='--only-user is "cart", but it has no users'):
        load(path, only_user="cart")


def test_an_axis_of_users(tmp_path):
    both, walks = np.stack([Y, 2 * Y], axis=1), np.stack([WALK, -WALK], axis=1)
    np.savez(path := tmp_path / "a.npz", Y=both.T, positions=walks, times=np.arange(5.0), users=["cart", "robot"])
    with pytest.raises(InputError, match="put `users` in --axes"):
        load(path)
    recording, samples = opened(path, axes="antennas,stations,users,epochs")
    same(samples, both.reshape(10, 3, 8))
    assert recording.users.tolist() == ["cart", "robot"] * 5
    recording, samples = opened(path, axes="antennas,stations,users,epochs", only_user="robot")
    same(samples, 2 * Y)
    same(recording.positions, -WALK)
    assert recording.times.tolist() == recording.epochs.tolist() == [0, 1, 2, 3, 4]


def test_spellings_of_one_user(tmp_path):
    long_table(path := tmp_path / "a.csv", epoch=range(5), user=["Zo\u00eb", "Zoe\u0308", "cart", "Cart", "cart"])
    assert "give --rename Cart=cart" in opened(path)[0].notes[0]
    assert opened(path, rename={"Cart": "cart"})[0].users.tolist() == ["Zo\u00eb"] * 2 + ["cart"] * 3

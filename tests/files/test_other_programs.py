"""Files as pandas, R, NumPy, MATLAB, Octave and radio tools write them, and folders of them."""

import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from nearfix import InputError
from tests.files.samples import BAND, H, Y, draw, load, make_site, opened, same, save_hdf5, save_v73

FLAT = Y.reshape(5, 24) / 8
WALK = np.arange(10.0).reshape(5, 2)


def r_cells(rows, separator):
    return [separator.join([f'"{n}"', *(f"{z.real}{z.imag:+}i" for z in row)]) for n, row in enumerate(rows, 1)]


def lines(*rows):
    return lambda path: path.write_text("\n".join(rows) + "\n")


NAMES = [f'"V{n}"' for n in range(1, 25)]
LABELLED = pd.DataFrame(FLAT, columns=[f"bs{s + 1}_{m}" for s, m in np.ndindex(3, 8)])
PAIRS = pd.DataFrame(FLAT.view(float), columns=[f"ch{m}_{part}" for m in range(24) for part in ("re", "im")])
MATRICES = {
    "pandas": pd.DataFrame(FLAT).to_csv,
    "pandas, no index": lambda path: pd.DataFrame(FLAT).to_csv(path, index=False),
    "pandas, no header": lambda path: pd.DataFrame(FLAT).to_csv(path, header=False),
    "pandas, twice": pd.DataFrame(FLAT).reset_index(names="Unnamed: 0").to_csv,
    "pandas, transposed": pd.DataFrame(FLAT.T).to_csv,
    "pandas, text order": pd.DataFrame(FLAT).add_prefix("ch").sort_index(axis=1).to_csv,
    "pandas, named after stations": LABELLED.iloc[:, ::-1].assign(note="ok", snr=20).to_csv,
    "pandas, parts in pairs": PAIRS.sort_index(axis=1).to_csv,
    "pandas, two parts": pd.DataFrame({"real": FLAT.real.ravel(), "imag": FLAT.imag.ravel()}).to_csv,
    "pandas, a series": pd.Series(FLAT.ravel()).to_csv,
    "R write.csv": lines(",".join(['""', *NAMES]), *r_cells(FLAT, ",")),
    "R write.csv2": lines(";".join(['""', *NAMES]), *(row.replace(".", ",") for row in r_cells(FLAT, ";"))),
    "R write.table": lines(" ".join(NAMES), *r_cells(FLAT, " ")),
    "savetxt": lambda path: np.savetxt(path, FLAT),
    "savetxt, header": lambda path: np.savetxt(path, FLAT, delimiter=",", header="Walk in the hall"),
    "savetxt, format": lambda path: np.savetxt(path, FLAT, fmt=["%.4f%+.4fj"] * 24, delimiter="\t"),
    "savetxt, vector": lambda path: np.savetxt(path, FLAT.ravel()),
    "savetxt, a row for each station": lambda path: np.savetxt(path, FLAT.reshape(15, 8)),
    "savetxt, two parts": lambda path: np.savetxt(path, FLAT.view(float).reshape(-1, 2)),
}


@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_as_text(tmp_path, name):
    MATRICES[name](tmp_path / "a.csv")
    same(load(tmp_path / "a.csv"), Y / 8)


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("place", [(0, 0), (2, 7), (0, 23)])
def test_a_blank_cell_in_a_matrix_costs_one_antenna(tmp_path, place, header, index):
    spoilt = FLAT.copy()
    spoilt[place] = np.nan
    pd.DataFrame(spoilt).to_csv(tmp_path / "a.csv", header=header, index=index)
    same(load(tmp_path / "a.csv"), spoilt.reshape(Y.shape))


def test_a_blank_first_row_of_a_matrix_is_still_an_epoch(tmp_path):
    spoilt = np.r_[[[np.nan] * 24], FLAT[1:]]
    pd.DataFrame(spoilt).to_csv(tmp_path / "a.csv")
    same(load(tmp_path / "a.csv"), spoilt.reshape(Y.shape))


def test_columns_beside_a_matrix(tmp_path):
    dates = pd.date_range("2025-03-01 10:00", periods=5, freq="100ms")
    pd.DataFrame(FLAT).assign(epoch=[3, 4, 7, 8, 9], time=dates, x=WALK[:, 0], y=WALK[:, 1]).to_csv(tmp_path / "a.csv")
    recording, samples = opened(tmp_path / "a.csv")
    same(samples, Y / 8)
    same(recording.positions, WALK)
    assert recording.epochs.tolist() == [3, 4, 7, 8, 9]
    np.testing.assert_allclose(recording.times - 1740823200, np.arange(5) / 10, atol=1e-6)


def test_rows_named_after_the_stations(tmp_path):
    pd.DataFrame(Y[0, ::-1], ["bs3", "bs2", "bs1"]).to_csv(tmp_path / "a.csv")
    same(load(tmp_path / "a.csv"), Y[:1])


def test_real_columns_need_the_place_of_the_parts(tmp_path):
    np.savetxt(path := tmp_path / "a.csv", np.c_[FLAT.real, FLAT.imag])
    with pytest.raises(InputError, match=r"48 columns of real numbers.*--axes"):
        load(path)
    same(load(path, axes="epochs,parts,stations,antennas"), Y / 8)


@pytest.mark.parametrize(("unit", "degrees"), [("phase_deg", True), ("Phase (rad)", False)])
def test_magnitude_and_phase(tmp_path, unit, degrees):
    rows = [(e, s, m, abs(z), np.angle(z, degrees)) for (e, s, m), z in np.ndenumerate(Y)]
    pd.DataFrame(rows, columns=["epoch", "station", "antenna", "magnitude", unit]).to_csv(tmp_path / "a.csv")
    np.testing.assert_allclose(load(tmp_path / "a.csv"), Y, atol=1e-9)


def cells(values, shape):
    result = np.empty(shape, object)
    for place in np.ndindex(shape):
        result[place] = values[place]
    return result


def test_cells_and_structs_for_each_epoch(tmp_path):
    many, path = draw(12, 3, 8), tmp_path / "a.mat"
    for shape in ((12,), (12, 3)):
        savemat(path, {"Y": cells(many, shape)})
        same(load(path), many)
    save_v73(path, {"Y": list(many)})
    same(load(path), many)
    runs = np.array([(y, p, t) for t, (y, p) in enumerate(zip(Y, WALK, strict=True))], "O,O,O")
    runs.dtype.names = "Y", "pos", "time"
    savemat(path, {"run": runs})
    recording, samples = opened(path)
    same(samples, Y)
    same(recording.positions, WALK)
    same(recording.times, np.arange(5.0))


def test_a_struct_for_each_epoch_with_a_field_for_each_station(tmp_path):
    runs = np.array([(*y, position) for y, position in zip(Y, WALK, strict=True)], "O,O,O,O")
    runs.dtype.names = "bs1", "bs2", "bs3", "pos"
    savemat(tmp_path / "a.mat", {"run": runs})
    recording, samples = opened(tmp_path / "a.mat")
    same(samples, Y)
    same(recording.positions, WALK)


def test_as_many_cells_as_stations_are_stations_unless_the_axes_say_otherwise(tmp_path):
    savemat(path := tmp_path / "a.mat", {"Y": cells(Y, (3,))})
    recording, samples = opened(path)
    same(samples, Y[:3].swapaxes(0, 1))
    assert "give --axes epochs,stations,antennas" in recording.notes[-1]
    same(load(path, axes="epochs,stations,antennas"), Y[:3])


def test_an_empty_cell_is_a_missing_epoch(tmp_path):
    values, expected = cells(Y, (5,)), Y.copy()
    values[2], expected[2] = np.zeros((0, 0)), np.nan
    savemat(tmp_path / "a.mat", {"Y": values})
    same(load(tmp_path / "a.mat"), expected)


def test_a_v73_cell_of_structs(tmp_path):
    save_v73(tmp_path / "a.mat", {"bs": [{"Y": Y[:, n], "position": np.array([n, 0.0])} for n in range(3)]})
    recording, samples = opened(tmp_path / "a.mat")
    same(samples, Y)
    assert recording.positions is None  # those are the stations'


def test_matlab_version_4(tmp_path):
    savemat(path := tmp_path / "a.mat", {"note": "hall", "Y": FLAT, "positions": WALK}, format="4")
    recording, samples = opened(path)
    same(samples, Y / 8)
    same(recording.positions, WALK)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="damaged or incomplete"):
        load(path)


def test_octave_overstates_the_size_of_a_short_text(tmp_path):
    """The bytes are those that Octave's `save -v7` compresses for cm = ['ab'; 'cd']."""
    head = np.array([14, 52, 6, 8, 4, 1, 5, 8, 2, 2], "<u4").tobytes()
    packed = zlib.compress(head + b"\1\0\2\0cm\0\0\x10\0\4\0acbd")
    savemat(path := tmp_path / "a.mat", {"Y": Y})
    path.write_bytes(path.read_bytes() + np.array([15, len(packed)], "<u4").tobytes() + packed)
    recording, samples = opened(path)
    same(samples, Y)
    assert recording.notes[0].startswith('Left unused: "cm"')


def test_links_in_hdf5(tmp_path):
    links = {f"bs{n + 1}": h5py.SoftLink(f"/radios/{serial}") for n, serial in enumerate("cab")}
    odd = {"gone": h5py.SoftLink("/nothing"), "radios/up": h5py.SoftLink("/")}
    save_hdf5(path := tmp_path / "a.h5", {f"radios/{serial}": Y[:, n] for n, serial in enumerate("cab")} | links | odd)
    same(load(path), Y)
    save_hdf5(path, {"run7/Y": Y, "latest": h5py.SoftLink("/run7")})
    same(load(path), Y)
    save_hdf5(tmp_path / "b.h5", {"Y": h5py.ExternalLink("a.h5", "/run7/Y")})
    same(load(tmp_path / "b.h5"), Y)


def test_a_group_for_each_epoch_and_a_dataset_for_each_channel(tmp_path):
    numbers = [1, 2, 10, 11, 100]
    groups = {f"epoch_{n}/bs{s + 1}": Y[e, s] for e, n in enumerate(numbers) for s in range(3)}
    save_hdf5(path := tmp_path / "a.h5", groups | {f"epoch_{n}/position": WALK[e] for e, n in enumerate(numbers)})
    recording, samples = opened(path)
    same(samples, Y)
    same(recording.positions, WALK)
    assert recording.epochs.tolist() == numbers
    save_hdf5(path, {f"ch{m}": column for m, column in enumerate(Y.reshape(5, 24).T)})
    same(load(path), Y)


def test_hdf5_from_octave(tmp_path):
    span = np.array((0, 0.4, 0.1), [("base", "f8"), ("limit", "f8"), ("increment", "f8")])
    records = np.rec.fromarrays([Y.real.T, Y.imag.T], names="real,imag")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, kind, value in (
            ("run", "scalar struct", None),
            ("run/value/Y", "complex matrix", records),
            ("positions", "matrix", WALK.T),
            ("t", "double_range", span),
            ("no_cells", "cell", np.zeros(2, np.int64)),  # anything empty is stored as its sizes
            ("pos", "matrix", np.array([0, 3])),
            ("user", "sq_string", np.frombuffer(b"cart", np.int8)[:, None]),
        ):
            file.update({f"{name}/type": np.bytes_(kind)} | ({} if value is None else {f"{name}/value": value}))
            file[name].attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    recording, samples = opened(tmp_path / "a.h5")
    same(samples, Y)
    same(recording.positions, WALK)
    np.testing.assert_allclose(recording.times, np.arange(5) / 10)
    assert (recording.users.tolist(), recording.notes) == (["cart"] * 5, ())
    same(load(tmp_path / "a.h5", variable="run/value/Y/value"), Y)


@pytest.mark.parametrize(
    ("name", "datatype", "part", "zero"),
    [
        ("a.cf32", None, "<f4", 0),
        ("a.cfile", None, "<f4", 0),
        ("a.SC16", None, "<i2", 0),
        ("a.cu8", None, "u1", 128),
        ("a.bin", "complex128", "<f8", 0),
        ("a.dat", "ci16_be", ">i2", 0),
    ],
)
def test_raw_iq_of_a_stated_type(tmp_path, name, datatype, part, zero):
    (Y.view(float) + zero).astype(part).tofile(path := tmp_path / name)
    same(load(path, datatype=datatype), Y)
    if datatype:
        with pytest.raises(InputError, match="raw IQ with no header, give its type, as in --datatype"):
            load(path)
    with pytest.raises(InputError, match="do not make whole epochs of 16"):
        load(path, make_site((8, 8)), datatype=datatype)


@pytest.mark.parametrize("suffix", ["npy", "mat", "csv"])
def test_a_folder_with_a_file_for_each_point(tmp_path, suffix):
    write = {"npy": np.save, "mat": lambda path, h: savemat(path, {"H": h}), "csv": np.savetxt}[suffix]
    (tmp_path / "samples").mkdir()
    for number, snapshot in zip((0, 2, 9, 10, 100), H[:, 0], strict=True):
        write(tmp_path / "samples" / f"point_{number}.{suffix}", snapshot)
    np.save(tmp_path / "user_positions.npy", WALK)
    np.save(tmp_path / "antenna_positions.npy", np.eye(8, 3))
    np.save(tmp_path / "times.npy", np.arange(5.0))
    (tmp_path / "README.txt").write_text("Measured in May")
    recording, samples = opened(tmp_path, make_site((8,), subcarriers=BAND.stations[0].subcarriers))
    same(samples, H[:, :1])
    same(recording.positions, WALK)
    same(recording.times, np.arange(5.0))
    assert recording.epochs.tolist() == [0, 2, 9, 10, 100]
    assert tmp_path / "samples" / f"point_9.{suffix}" in recording.files
    with pytest.raises(InputError, match=r"point_0\..*axis of length 6.*set `subcarriers`"):
        load(tmp_path, make_site((8,)))


def test_a_folder_for_each_station_with_a_point_missing(tmp_path):
    expected = H.copy()
    expected[0, 1] = expected[3, 2] = np.nan
    for epoch, station in np.ndindex(5, 3):
        (folder := tmp_path / f"bs{station + 1}").mkdir(exist_ok=True)
        if (epoch, station) not in ((0, 1), (3, 2)):
            np.savez(folder / f"{epoch + 8}.npz", H=H[epoch, station], position=WALK[epoch])
    recording, samples = opened(tmp_path, BAND)
    same(samples, expected)
    same(recording.positions, WALK)
    np.savez(tmp_path / "bs1/10.npz", H=H[0, 0, :7])
    with pytest.raises(InputError, match=r"^\S*bs1/10\.npz: \"H\" is 7 x 6"):
        load(tmp_path, BAND)


def test_a_folder_with_a_file_for_each_station_or_each_run(tmp_path):
    (stations := tmp_path / "a").mkdir()
    (runs := tmp_path / "b").mkdir()
    for index in range(3):
        np.save(stations / f"walk-bs{index + 1}.npy", Y[:, index])
        np.save(runs / f"run{index}.npy", Y[2 * index : 2 * index + 2])
    same(load(stations), Y)
    same(load(runs, axes="epochs,stations,antennas"), Y)

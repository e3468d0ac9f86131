"""The formats that hold named arrays: .npz, .npy, MATLAB and HDF5."""

import pickle
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from nearfix import InputError, open_recording
from nearfix.recordings import write_recording
from tests.files.samples import SITE, Y, draw, load, make_site, same, save_hdf5, save_v73

WRITERS = {
    "plain.npz": lambda path, variables: np.savez(path, **variables),
    "deflated.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v6.mat": savemat,
    "v7.mat": lambda path, variables: savemat(path, variables, do_compression=True),
    "v73.mat": save_v73,
    "plain.h5": save_hdf5,
}
WALK = np.arange(10.0).reshape(5, 2)


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def save(**variables):
        WRITERS[request.param](tmp_path / request.param, variables)
        return tmp_path / request.param

    return save


@pytest.fixture
def npz(tmp_path):
    def save(**variables):
        np.savez(tmp_path / "a.npz", **variables)
        return tmp_path / "a.npz"

    return save


def test_the_complex_variable_is_found_in_any_axis_order(save):
    for order in permutations(range(3)):
        same(load(save(H=Y.transpose(order), snr=np.array([20.0]), pilot=np.array([1j]))), Y)


def test_a_single_epoch_and_spare_axes(save):
    same(load(save(y=Y[0].T)), Y[:1])
    same(load(save(y=Y[:, None, :, :, None])), Y)
    same(load(save(y=Y[0, 0]), make_site((8,))), Y[:1, :1])
    same(load(save(y=Y[:, 0].T), make_site((8,))), Y[:, :1])
    same(load(save(y=Y.reshape(5, 24).T)), Y)


@pytest.mark.parametrize("names", ["re im", "Y_real Y_imag", "I Q", "imagY realY", "rx_i rx_q", "Hr Hi"])
def test_separate_parts_are_paired_by_name(npz, names):
    real, imaginary = names.split()[:: -1 if names.startswith("imag") else 1]
    same(load(npz(**{real: Y.real.astype("i2"), imaginary: Y.imag.astype("i2")})), Y)


def test_parts_in_every_format(save):
    same(load(save(Y_re=Y.real, Y_im=Y.imag)), Y)
    same(load(save(iq=np.stack([Y.real, Y.imag], axis=-1).astype("i2"), positions=WALK)), Y)
    with pytest.raises(InputError, match="--variable REAL --imaginary IMAG"):
        load(path := save(a=Y.real, b=Y.imag))
    same(load(path, variable="a", imaginary="b"), Y)


@pytest.mark.parametrize("dtype", ["<c8", ">c16", [("re", "<i2"), ("im", "<i2")], [("Q", ">f4"), ("I", ">f4")]])
@pytest.mark.parametrize("order", "CF")
def test_npy_of_any_type_and_memory_order(tmp_path, dtype, order):
    stored = np.empty(Y.shape, dtype, order)
    if names := stored.dtype.names:
        real, imaginary = names if names[0] == "re" else names[::-1]
        stored[real], stored[imaginary] = Y.real, Y.imag
    else:
        stored[...] = Y
    np.save(tmp_path / "a.npy", stored)
    same(load((tmp_path / "a.npy").rename(tmp_path / "no suffix")), Y)


def test_two_candidates_ask_for_the_variable(save):
    with pytest.raises(InputError, match=r'"clean" \(5 x 3 x 8\) or "noisy" \(5 x 3 x 8\).*--variable'):
        load(path := save(clean=0 * Y, noisy=Y))
    same(load(path, variable="noisy"), Y)
    with pytest.raises(InputError, match=r'--variable is "Y", but the file has "clean"'):
        load(path, variable="Y")
    same(load(save(channels=0 * Y, samples=Y)), Y)


def test_a_small_variable_that_fits_does_not_stand_in_for_samples_that_do_not(npz):
    with pytest.raises(InputError, match=r'"Y" \(5 x 4 x 8\)'):
        load(npz(Y=draw(5, 4, 8), gains=Y[0]))


def test_equal_axes_ask_for_the_order_unless_it_is_the_usual_one(save):
    square = Y[:3]
    with pytest.raises(InputError, match="--axes antennas,epochs,stations or --axes antennas,stations,epochs"):
        load(path := save(Y=square.T))
    same(load(path, axes="antennas,stations,epochs"), square)
    same(load(path, axes="a, e, s"), square.transpose(1, 0, 2))
    with open_recording(save(Y=square), SITE) as recording:
        same(recording.read(), square)
        assert "--axes stations,epochs,antennas" in recording.notes[0]


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (draw(8, 4, 90), {}, '"Y" is 8 x 4 x 90, but the site has 3 stations of 8 antennas. List every'),
        (draw(5, 3, 16), {}, "Set `antennas`"),
        (draw(5, 3, 8, 12), {}, "one subcarrier"),
        (draw(0, 3, 8), {}, "is empty"),
        (Y.real, {"variable": "Y"}, "is real, .* --imaginary"),
        (Y, {"axes": "a,s,e"}, "must be complex 8 x 3 x N"),
        (Y, {"axes": "time,s,a"}, '--axes has "time"'),
        (Y, {"variable": ["Y", "Y"]}, "once for each of the site's 3 stations"),
    ],
)
def test_a_misfit_says_what_was_found(npz, samples, options, message):
    with pytest.raises(InputError, match=message):
        load(npz(Y=samples), **options)


def test_stations_of_different_sizes(save):
    site, expected = make_site((8, 6, 4)), Y.copy()
    expected[:, 1, 6:] = expected[:, 2, 4:] = np.nan
    parts = [Y[:, 0], Y[:, 1, :6], Y[:, 2, :4]]
    same(load(save(Y=Y), site), expected)
    same(load(save(Y=np.hstack(parts)), site), expected)
    same(load(save(Y_bs3=parts[2], Y_bs1=parts[0].T, Y_bs2=parts[1]), site), expected)
    same(load(path := save(c=parts[0], b=parts[1], a=parts[2]), site, variable=["c", "b", "a"]), expected)
    with open_recording(path, site, variable=["c", "b", "a"]) as recording:
        assert [[len(own) for own in epoch] for epoch in recording] == [[8, 6, 4]] * 5


@pytest.mark.parametrize("padding", [0, np.nan])
def test_padding_that_shows_another_order_of_the_stations_is_refused(npz, padding):
    samples = Y.copy()
    samples[:, 0, 4:] = samples[:, 2, 6:] = padding
    with pytest.raises(InputError, match=r"another order than the site file: by their sizes, bs3, bs1, bs2\."):
        load(npz(Y=samples), make_site((8, 6, 4)))


def test_a_station_that_is_absent_or_ends_early_is_missing(npz):
    expected = Y.copy()
    expected[:, 1] = expected[1:, 2] = np.nan
    with open_recording(path := npz(bs1=Y[:, 0], bs3=Y[:1, 2]), SITE) as recording:
        assert [note[:17] for note in recording.notes] == [
            "Station bs2 has 0",
            "Station bs3 has 1",
            "The streams diffe",
        ]
    same(load(path), expected)


def test_structs_cells_and_groups(tmp_path):
    cells = np.empty(3, object)
    cells[:] = list(Y.transpose(1, 0, 2))
    for variables in ({"run": {"note": "hall", "Y": Y}}, {"Y": cells}):
        savemat(tmp_path / "v7.mat", variables, do_compression=True)
        same(load(tmp_path / "v7.mat"), Y)
    for variables in ({"run": {"note": "hall", "Y": Y}}, {"Y": list(cells)}):
        save_v73(tmp_path / "v73.mat", variables)
        same(load(tmp_path / "v73.mat"), Y)
    save_hdf5(
        tmp_path / "a.h5", {f"{name}/samples": part for name, part in zip(("bs1", "bs2", "bs3"), cells, strict=True)}
    )
    same(load(tmp_path / "a.h5"), Y)


def test_a_sample_that_is_not_finite_costs_only_its_antenna(npz):
    spoilt, expected = Y.copy(), Y.copy()
    spoilt[0, 0, 1], spoilt[1, 1, 3], spoilt[2, 2, 5] = np.nan, np.inf, np.nan
    spoilt[3, 0, :4] = expected[3, 0] = np.nan  # which leaves too few
    expected[0, 0, 1] = expected[1, 1, 3] = np.nan
    expected[2, 2, 5] = 0
    same(load(npz(samples=spoilt), make_site(dead_antennas=(5,))), expected)


def truth(path, **options):
    with open_recording(path, SITE, **options) as recording:
        return recording.positions


def test_true_positions_are_found_or_named(save, tmp_path):
    same(truth(save(Y=Y, positions=WALK)), WALK)
    same(truth(save(Y=Y.T, ue_pos=WALK.T)), WALK)
    same(truth(save(Y=Y, positions=WALK[1])), np.tile(WALK[1], (5, 1)))
    path = save(Y=Y, gps=WALK)
    assert truth(path) is None
    same(truth(path, positions="gps"), WALK)
    np.save(tmp_path / "walk.npy", 2 * WALK)
    same(truth(path, positions=tmp_path / "walk.npy"), 2 * WALK)


def test_square_positions_run_the_way_the_samples_do(npz):
    same(truth(npz(Y=Y[:2], positions=WALK[:2])), WALK[:2])
    same(truth(npz(Y=Y[:2].T, positions=WALK[:2].T)), WALK[:2])


def test_positions_of_the_wrong_length_are_never_used(npz):
    with open_recording(path := npz(Y=Y, positions=WALK[:4]), SITE) as recording:
        assert recording.positions is None
        assert "is 4 x 2, but 5 epochs need" in recording.notes[0]
    with pytest.raises(InputError, match="is 4 x 2"):
        truth(path, positions="positions")


def test_epochs_keep_their_numbers(save):
    with open_recording(save(Y=Y, epochs=np.array([7.0, 8, 10, 11, 12])), SITE) as recording:
        assert recording.epochs.tolist() == [7, 8, 10, 11, 12]


def test_a_written_recording_is_plain_npz_with_a_version(tmp_path, npz):
    write_recording(tmp_path / "out.npz", Y, WALK)
    with np.load(tmp_path / "out.npz") as data:
        same(data["samples"], Y)
        same(data["positions"], WALK)
        assert data["nearfix_format"] == 1
    same(load(tmp_path / "out.npz"), Y)
    with pytest.raises(InputError, match=r"version 4.*Upgrade"):
        load(npz(samples=Y, nearfix_format=4))


class Marker:
    """Unpickling it creates a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path, npz):
    objects = np.array([Marker(tmp_path / "unpickled")], object)
    np.save(tmp_path / "a.npy", objects)
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(objects))
    for path in (tmp_path / "a.npy", tmp_path / "a.pkl", npz(samples=objects)):
        with pytest.raises(InputError, match="pickle"):
            load(path)
    same(load(npz(samples=Y, settings=objects)), Y)
    assert not (tmp_path / "unpickled").exists()


def test_a_file_cut_short_is_refused(save):
    path = save(Y=Y)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(InputError, match="Copy or save it again"):
        load(path)


def test_a_flipped_bit_in_an_npz_is_caught(npz):
    data = bytearray((path := npz(samples=draw(500, 3, 8))).read_bytes())
    data[100_000] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="CRC"):
        load(path)


def test_what_is_no_recording_is_named(tmp_path):
    (tmp_path / "empty.npz").touch()
    (tmp_path / "page.mat").write_text("<html>Not found</html>")
    (tmp_path / "in").mkdir()
    for name, message in {"empty.npz": "empty", "page.mat": "unknown format", "in": "folder", "no": "No such"}.items():
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)

"""Site files and recordings of stations with a single antenna, whose axis may have been squeezed away."""

import numpy as np
import pytest
from scipy.io import savemat

from nearfix import load_site, open_recording
from nearfix.site.file import dump_site

SITE = "[site]\nfrequency_hz = 6e9\nsubcarriers = 16\nsubcarrier_spacing_hz = 1e6\ntiming_sigma_s = 0\n" + "".join(
    f'[[stations]]\nid = "bs{i}"\nposition_m = [{i}, {i * i}]\nantennas = 1\n' for i in range(1, 5)
)
SAMPLES = (np.random.default_rng(0).normal(size=(7, 4, 16, 2)) @ [1, 1j]).astype(np.complex64)


def test_the_site_is_written_in_a_version_that_earlier_releases_do_not_claim(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    site = load_site(tmp_path / "site.toml")
    (tmp_path / "site.toml").write_text(dump_site(site))
    assert "version = 3" in dump_site(site)
    assert load_site(tmp_path / "site.toml") == site


def table(header, cells):
    rows = [f"{e},{s},{k},{cells(value)}" for (e, s, k), value in np.ndenumerate(SAMPLES)]
    return lambda path: path.write_text("\n".join([header, *rows]))


@pytest.mark.parametrize(
    ("name", "write", "axes"),
    [
        ("a.npz", lambda path: np.savez(path, samples=SAMPLES[:, :, None]), None),
        ("a.npz", lambda path: np.savez(path, samples=SAMPLES), None),
        ("a.npz", lambda path: np.savez(path, **{f"bs{i + 1}": SAMPLES[:, i] for i in range(4)}), None),
        ("a.mat", lambda path: savemat(path, {"Y": SAMPLES.T}), None),
        ("a.npy", lambda path: np.save(path, SAMPLES), "epochs,stations,subcarriers"),
        ("a.npy", lambda path: np.save(path, SAMPLES), "epochs,stations,antennas,subcarriers"),
        ("a.cf32", SAMPLES.tofile, None),
        ("a.cf32", SAMPLES.tofile, "epochs,stations,subcarriers"),
        ("a.csv", table("epoch,station,subcarrier,re,im", lambda z: f"{z.real},{z.imag}"), None),
        ("a.csv", table("epoch,station,subcarrier,value", lambda z: f"{z.real}{z.imag:+}i"), None),
        ("a.csv", table("", lambda z: f"{z.real},{z.imag}"), None),
    ],
)
def test_every_format_reads_with_or_without_the_antenna_axis(tmp_path, name, write, axes):
    (tmp_path / "site.toml").write_text(SITE)
    write(tmp_path / name)
    with open_recording(tmp_path / name, load_site(tmp_path / "site.toml"), axes=axes) as recording:
        np.testing.assert_allclose(recording.read(), SAMPLES[:, :, None], rtol=1e-6)

"""`nearfix deploy compose`, without starting a container."""

import os
import re
import shutil
import stat
from dataclasses import replace

import numpy as np
import pytest
import yaml
from dotenv import dotenv_values
from hypothesis import given
from hypothesis import strategies as st

from nearfix import FloorPlan, Wall
from nearfix.errors import InputError
from nearfix.site.echo_map import EchoMap, Trust
from nearfix.site.file import load_site, save_site
from nearfix.site.model import Calibration
from nearfix_cli.deploy.layout import station_name
from nearfix_simulator.sites import PRESETS
from tests.deploy.support import (
    AWKWARD_IDS,
    PAPER,
    ROOT,
    assert_same_combiners,
    run,
    site_with,
    with_combiners,
    write_site,
)


def services(folder):
    return yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]


def site_inside(project, service, folder):
    """The site as a container finds it, with its mounts copied into `folder`."""
    folder.mkdir()
    for source, target, *_ in (volume.split(":") for volume in services(project)[service]["volumes"]):
        if target.startswith("/etc/nearfix/"):
            shutil.copy(project / source, folder / target.removeprefix("/etc/nearfix/"))
    return load_site(folder / "site.toml")


def test_the_checked_in_files_are_in_step(deploy, tmp_path):
    (tmp_path / "shared" / "nearfix").mkdir(parents=True)
    (tmp_path / "Dockerfile").touch()
    deploy("compose", PAPER)
    for name in ("docker-compose.yml", "deploy/container-site.toml"):
        assert (ROOT / name).read_text() == (tmp_path / name).read_text(), (
            "Run: nearfix deploy compose examples/paper.toml"
        )


def test_the_default_base_image_is_the_dockerfile_s():
    default = re.search(r"ARG BASE_IMAGE=(\S+)", (ROOT / "Dockerfile").read_text())[1]
    assert services(ROOT)["fusion"]["build"]["args"]["BASE_IMAGE"].endswith(f":-{default}}}")


def test_no_service_looks_for_the_image_before_it_is_built():
    written = services(ROOT)
    (builder,) = [name for name, service in written.items() if "build" in service]
    assert all(service["depends_on"] == [builder] for name, service in written.items() if name != builder)
    assert {service["pull_policy"] for service in written.values()} == {"never"}


def test_containers_call_each_other_by_service_name(deploy, tmp_path):
    deploy("compose", write_site(tmp_path, AWKWARD_IDS))
    inner, written = load_site(tmp_path / "deploy" / "container-site.toml"), services(tmp_path)
    assert inner.fusion_url == "http://fusion:8000"
    assert [station.id for station in inner.stations] == AWKWARD_IDS
    for station in inner.stations:
        host = re.fullmatch(r"http://(.*):8000", station.url)[1]
        assert written[host]["command"][-1].replace("$$", "$") == station.id


def test_side_files_reach_every_container_and_a_new_one_replaces_nothing(deploy, tmp_path):
    for outputs in (32, 48):
        save_site(site := with_combiners(site_with(["a", AWKWARD_IDS[0]]), outputs, 256), tmp_path / "site.toml")
        deploy("compose", "site.toml", "--out", "project")
        for name in services(tmp_path / "project"):
            assert_same_combiners(site_inside(tmp_path / "project", name, tmp_path / f"{name}{outputs}"), site)
    assert len(list((tmp_path / "project/deploy/site-files").iterdir())) == 4


def test_an_echo_map_is_carried(deploy, tmp_path):
    site = PRESETS["studio"].site()
    (station,), points = site.stations, np.array([[2.0, 2.0, 0.8]])
    ones = np.ones((1, station.array.antennas), complex)
    terms = ones[0].real, points, 1.0, ones, points, 1j * ones, np.ones(3), Trust(1.0, 1.0, 0.1)
    echo_map = EchoMap(station.antenna_positions, station.array.wavelength, *terms)
    station = replace(station, calibration=Calibration(ones[0], echo_map=echo_map))
    save_site(replace(site, stations=(station,)), tmp_path / "site.toml")
    deploy("compose", "site.toml", "--out", "project")
    for name in ("fusion", "station-ceiling"):
        (carried,) = site_inside(tmp_path / "project", name, tmp_path / name).stations
        assert carried.calibration.echo_map.to_bytes() == echo_map.to_bytes()


def test_a_wall_map_and_a_floor_plan_are_carried(deploy, tmp_path):
    corners = (0, 0, -1), (50, 0, -1), (50, 0, 3), (0, 0, 3)
    learnt = Wall(id="south", corners=corners, covariance=((1e-4, 0, 0), (0, 1e-6, 0), (0, 0, 1e-6)), hit_rate=0.7)
    plan = FloorPlan(image=b"\x89PNG\r\n\x1a\n" + bytes(range(256)), corners=((0, 0), (50, 50)))
    save_site(replace(site_with(["a", "b"]), walls=(learnt,), floor_plan=plan), tmp_path / "site.toml")
    deploy("compose", "site.toml", "--out", "project")
    for name in ("fusion", "station-a"):
        carried = site_inside(tmp_path / "project", name, tmp_path / name)
        assert (carried.walls, carried.floor_plan) == (load_site(tmp_path / "site.toml").walls, plan)
        assert carried.walls[0].hit_rate == 0.7


@pytest.mark.parametrize("name", PRESETS)
def test_a_built_in_site_is_simulated_in_its_own_room_unless_another_is_named(deploy, tmp_path, name):
    def scene(*options):
        deploy("compose", "site.toml", *options)
        command = services(tmp_path)["simulator"]["command"]
        return command[command.index("--scene") + 1]

    save_site(PRESETS[name].site(), tmp_path / "site.toml")
    assert (scene(), scene("--scene", "room")) == (PRESETS[name].scene, "room")


def test_a_scene_that_the_site_does_not_fit_is_refused_at_once(deploy):
    with pytest.raises(InputError, match="outside"):
        deploy("compose", PAPER, "--scene", "hall")


def test_ports_follow_the_site_and_never_collide(deploy, tmp_path):
    urls = [None, "http://north.example:8000", "http://south.example:8000", "https://west.example", "http://[::1]:9001"]
    output = deploy("compose", write_site(tmp_path, ["a", "b", "c", "d", "e"], urls))
    published = [port for service in services(tmp_path).values() for port in service.get("ports", [])]
    assert published == [f"127.0.0.1:{port}:8000" for port in (8001, 8002, 8000, 8003, 8004, 9001)]
    assert "http://127.0.0.1:9001  station e" in output


@given(st.lists(st.text(st.sampled_from("aA1-_ é"), min_size=1, max_size=64), min_size=2, max_size=20, unique=True))
def test_station_names_are_distinct_host_names(ids):
    names = [station_name(station_id) for station_id in ids]
    assert len(set(names)) == len(ids)
    assert all(re.fullmatch(r"[a-z][a-z0-9-]{0,50}[a-z0-9]", name) for name in names)


def test_a_station_keeps_its_volume_when_others_change(deploy, tmp_path):
    def volume(ids):
        deploy("compose", write_site(tmp_path, ids))
        return next(service["volumes"] for service in services(tmp_path).values() if service["command"][-1] == "Roof A")

    assert volume(["Roof A", "roof-a"]) == volume(["roof a!", "mast", "Roof A"])


def test_real_radios_get_no_simulator_and_the_usual_retention(deploy, tmp_path):
    deploy("compose", PAPER, "--no-simulator")
    text = (tmp_path / "docker-compose.yml").read_text()
    assert "simulat" not in text
    assert "RETENTION" not in text


def test_outside_the_source_tree_the_image_is_named_or_built(deploy, tmp_path):
    assert "docker build" in deploy("compose", PAPER)
    deploy("compose", PAPER, "--image", "registry.example/nearfix:1")
    assert {(s["image"], "build" in s) for s in services(tmp_path).values()} == {("registry.example/nearfix:1", False)}
    deploy("compose", PAPER, "--build", ROOT, "--out", "a/b")
    assert (tmp_path / "a/b" / services(tmp_path / "a/b")["fusion"]["build"]["context"]).resolve() == ROOT.resolve()
    with pytest.raises(InputError, match="not the nearfix source tree"):
        deploy("compose", PAPER, "--build", tmp_path)


def test_tokens_are_private_and_survive_a_new_station(deploy, tmp_path):
    deploy("compose", write_site(tmp_path, ["a"]), "--tokens")
    with (tmp_path / ".env").open("a") as file:
        file.write("NEARFIX_BASE_IMAGE=mine")
    before = dotenv_values(tmp_path / ".env")
    deploy("compose", write_site(tmp_path, ["b", "a"]), "--tokens")
    after, text = dotenv_values(tmp_path / ".env"), (tmp_path / "docker-compose.yml").read_text()
    assert before.items() < after.items()
    assert len(set(after.values())) == 4
    assert stat.S_IMODE((tmp_path / ".env").stat().st_mode) == 0o600
    assert not any(value in text for value in [*after.values(), "UNAUTHENTICATED"])


def test_the_containers_can_read_the_site_whatever_the_umask(deploy, tmp_path):
    earlier = os.umask(0o077)
    try:
        deploy("compose", PAPER)
    finally:
        os.umask(earlier)
    assert (tmp_path / "deploy" / "container-site.toml").stat().st_mode & stat.S_IROTH


@pytest.mark.parametrize("name", ["docker-compose.yml", ".env"])
def test_a_file_of_the_user_s_stops_all_writing(deploy, tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="was not written by nearfix"):
        deploy("compose", PAPER, "--tokens")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def test_edits_are_not_overwritten(deploy, tmp_path):
    deploy("compose", PAPER)
    path = tmp_path / "docker-compose.yml"
    path.write_text(edited := path.read_text().replace("127.0.0.1:8000:", "127.0.0.1:9000:"))
    with pytest.raises(InputError, match="was edited"):
        deploy("compose", PAPER)
    assert path.read_text() == edited


@pytest.mark.docker
def test_compose_reads_awkward_ids_as_text(deploy, compose, tmp_path):
    deploy("compose", write_site(tmp_path, AWKWARD_IDS), "--tokens")
    resolved = yaml.safe_load(run(*compose, "config", cwd=tmp_path))["services"]
    ids = [service["command"][-1] for service in resolved.values() if service["command"][0] == "station"]
    assert sorted(str(station_id).replace("$$", "$") for station_id in ids) == sorted(AWKWARD_IDS)

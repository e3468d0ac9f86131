"""`nearfix publish` between a real fusion and a real Mosquitto."""

import itertools
import json
import os
import shutil
import signal
import time
from urllib.parse import unquote

import numpy as np
import pytest

from nearfix_simulator.scenes import OpenScene
from tests.cli.support import nearfix
from tests.publishing.mosquitto import PASSWORD, Mosquitto
from tests.services.support import PAIR
from tests.support.forking import Forked
from tests.support.processes import FUSION, PATIENCE, Network, eventually

pytestmark = pytest.mark.mosquitto

POSITION = (20.0, 14.0)
DRAWS = itertools.cycle(OpenScene().uplinks(PAIR, np.tile(POSITION, (16, 1)), np.random.default_rng(1), 25).samples)
"""Each fix has noise of its own. The same error in fix after fix would be taken for drift."""
SAMPLES = next(DRAWS)


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    with Network(PAIR, tmp_path_factory.mktemp("network")) as network:
        yield network.start()


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def publisher(network, broker, tmp_path):
    started = []

    class Publisher(Forked):
        place = tmp_path / "nearfix-publish.json"

        def __init__(self, *options, url=broker.url, **variables):
            self._log = tmp_path / f"publisher-{len(started)}.log"
            arguments = ["publish", network.site_file, url, *options]
            super().__init__(arguments, self._log, self._log, os.environ | variables, tmp_path)
            started.append(self)
            eventually(lambda: "Publishing" in self.log() and self.place.exists())

        def log(self):
            return self._log.read_text()

        def after(self):
            return json.loads(self.place.read_text())["after"]

    yield Publisher
    for process in started:
        process.kill()
        assert "Traceback" not in process.log()


def locate(network, user, epochs):
    for epoch in epochs:
        network.submit(user, epoch, next(DRAWS), time_s=epoch / 10)
        network.complete_fix(user, epoch)


def test_a_slim_fix_and_its_state_go_to_one_level_whatever_the_users_name(network, broker, publisher):
    publisher("--settle", 600)
    names = ["cart", "a/b", "#", "+", "a%2Fb", "$SYS", "Zoë \u0085\uffff"]
    for name in names:
        locate(network, name, [1])
    eventually(lambda: len(broker.received) == 2 * len(names))
    levels = [topic.split("/") for topic, _ in broker.received]
    assert [(top, unquote(user), kind) for top, user, kind in levels] == [
        ("nearfix", name, kind) for name in names for kind in ("fix", "track")
    ]
    (fix,), whole = broker.on("nearfix/cart/fix"), network.complete_fix("cart", 1)
    assert fix.items() < whole.items()
    assert "stations" not in fix
    assert fix["position_m"] == pytest.approx(POSITION, abs=0.05)
    assert broker.on("nearfix/cart/track") == [network.get(FUSION, "/v1/users/cart/track").json()]


def test_a_fix_waits_for_its_late_station_even_over_a_crash(network, broker, publisher):
    first = publisher("--settle", 600)
    early, late = network.station_ids
    network.submit("slow", 1, SAMPLES, [early], time_s=0.1)
    network.complete_fix("slow", 1, stations=1)
    locate(network, "slow", [2])
    locate(network, "other", [1])
    eventually(lambda: broker.on("nearfix/other/track"))
    assert not broker.on("nearfix/slow/fix")
    first.kill()

    publisher("--settle", 600)
    network.submit("slow", 1, SAMPLES, [late], time_s=0.1)
    eventually(lambda: len(broker.on("nearfix/slow/track")) == 2)
    assert [(fix["epoch"], fix["status"]) for fix in broker.on("nearfix/slow/fix")] == [(1, "ok"), (2, "ok")]
    assert broker.on("nearfix/slow/track") == network.get(FUSION, "/v1/users/slow/track/states").json()["states"]


def test_a_station_that_is_later_than_the_settling_time_gives_a_second_message(network, broker, publisher):
    publisher("--settle", 0.1)
    for count, station in enumerate(network.station_ids, 1):
        network.submit("late", 1, SAMPLES, [station])
        eventually(lambda count=count: len(broker.on("nearfix/late/fix")) == count)
    assert [fix["revision"] for fix in broker.on("nearfix/late/fix")] == [1, 2]


def test_nothing_is_lost_when_the_publisher_the_broker_or_fusion_restarts(network, broker, publisher):
    topic = "nearfix/ue/fix"
    first = publisher("--settle", 600)
    start = first.after()
    locate(network, "ue", range(3))
    eventually(lambda: broker.epochs(topic) == [0, 1, 2] and first.after() >= start + 3)
    first.send_signal(signal.SIGTERM)
    assert first.wait(PATIENCE) == 0
    locate(network, "ue", range(3, 15))  # more than the broker takes at once
    second = publisher("--settle", 600)
    eventually(lambda: len(broker.epochs("nearfix/ue/track")) >= 15)
    assert broker.epochs(topic) == list(range(15))

    broker.stop()
    locate(network, "ue", [15])
    eventually(lambda: "Cannot publish" in second.log())
    broker.start()
    network.kill(FUSION)
    network.start(FUSION)
    locate(network, "ue", [16])
    eventually(lambda: set(broker.epochs(topic)) == set(broker.epochs("nearfix/ue/track")) == set(range(17)))
    assert "The broker answers again" in second.log()
    assert "Fusion answers again" in second.log()


def test_the_place_stays_before_what_a_frozen_broker_has_not_acknowledged(network, broker, publisher):
    first = publisher()
    before = first.after()
    broker.process.send_signal(signal.SIGSTOP)
    locate(network, "frozen", [1])
    time.sleep(0.6)  # twice the time between writes of the place
    first.send_signal(signal.SIGTERM)
    first.wait(PATIENCE)
    assert first.after() == before


def test_a_replaced_database_is_published_from_its_start(network, broker, publisher):
    running = publisher()
    locate(network, "old", range(3))
    eventually(lambda: broker.epochs("nearfix/old/fix")[-1:] == [2])
    network.kill(FUSION)
    shutil.rmtree(network.folder / FUSION)
    network.start(FUSION)
    locate(network, "new", [1])
    eventually(lambda: broker.on("nearfix/new/fix") and running.after() <= 2)
    assert "its database was replaced" in running.log()


def test_tls_a_client_certificate_a_password_and_the_brokers_rules(network, broker, publisher, tmp_path):
    locate(network, "secure", [1])
    trust = "--broker-ca", broker.authority
    identity = "--broker-cert", broker.client_certificate, "--broker-key", broker.client_key, "--username", "ann"

    def refusal(*options, password=PASSWORD):
        arguments = "publish", network.url(FUSION), broker.secure_url, "--from-oldest", *identity, *options
        variables = os.environ | {"NEARFIX_MQTT_PASSWORD": password}
        said = nearfix(*arguments, status=1, env=variables, cwd=tmp_path).stderr
        assert password not in said
        return said

    assert "is not trusted" in refusal()
    assert "refused the connection: Not authorized" in refusal(*trust, password="guessed")
    assert 'refused a message on "nearfix/' in refusal(*trust)
    options = *trust, *identity, "--topic", "plant/hall 2/", "--from-oldest"
    publisher(*options, url=broker.secure_url, NEARFIX_MQTT_PASSWORD=PASSWORD)
    eventually(lambda: broker.on("plant/hall 2/secure/fix"))

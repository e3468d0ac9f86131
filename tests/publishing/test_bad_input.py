"""What `nearfix publish` refuses before it connects to anything."""

import json

import pytest

from nearfix.errors import InputError
from nearfix_cli.publishing.address import BrokerAddress, Credentials
from nearfix_cli.publishing.place import PlaceFile
from nearfix_cli.publishing.run import checked_prefix
from nearfix_cli.publishing.source import fusion_address

STORED = {"nearfix_publish": 1, "fusion": "http://fusion", "destination": "mqtt://broker:1883/nearfix", "after": 41}


def opened(path):
    return PlaceFile(path, STORED["fusion"], STORED["destination"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_place_of_version_1_opens_however_an_editor_saved_it(tmp_path, encoding):
    (tmp_path / "place").write_text(json.dumps(STORED, indent=2), encoding, newline="\r\n")
    assert opened(tmp_path / "place").after == 41


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "damaged"),
        ("[site]", "damaged"),
        ("[1]", "damaged"),
        (json.dumps(STORED | {"after": -1}), "damaged"),
        (json.dumps(STORED | {"after": "41"}), "damaged"),
        (json.dumps({"nearfix_publish": 2}), "newer nearfix"),
        (json.dumps(STORED | {"fusion": "http://other"}), "stream of http://other"),
    ],
)
def test_any_other_file_is_refused(tmp_path, text, words):
    (tmp_path / "place").write_text(text)
    with pytest.raises(InputError, match=words):
        opened(tmp_path / "place")


@pytest.mark.parametrize(
    "url", ["broker", "broker:1883", "http://b", "mqtt://", "mqtt://b:x", "mqtt://b/t", "mqtt://.."]
)
def test_a_wrong_address_is_shown_a_right_one(url):
    with pytest.raises(InputError, match="mqtt://HOST:1883"):
        BrokerAddress.parse(url)


def test_fusions_address_without_its_scheme_is_not_taken_for_a_file():
    with pytest.raises(InputError, match="as in http://fusion:8000"):
        fusion_address("fusion:8000")


def test_addresses_have_default_ports_and_no_password():
    assert str(BrokerAddress.parse("mqtts://[::1]/")) == "mqtts://[::1]:8883"
    with pytest.raises(InputError, match="NEARFIX_MQTT_PASSWORD") as refusal:
        BrokerAddress.parse("mqtt://ann:secret@broker")
    assert "secret" not in str(refusal.value)


def test_a_certificate_is_never_ignored(tmp_path):
    with pytest.raises(InputError, match="does not use TLS"):
        Credentials(None, None, "", tmp_path, None, None).tls_context(BrokerAddress.parse("mqtt://broker"))


@pytest.mark.parametrize("prefix", ["", "/", "a/#", "a/+/b", "$SYS", "a\nb"])
def test_a_prefix_that_is_no_topic_is_refused(prefix):
    with pytest.raises(InputError, match="--topic"):
        checked_prefix(prefix)

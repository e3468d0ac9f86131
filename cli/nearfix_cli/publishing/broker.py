"""Delivery to an MQTT broker, at least once and in order.

It speaks MQTT 5, because a broker of version 3.1.1 acknowledges even the messages that its access rules discard.
"""

import ssl
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from nearfix.errors import NearfixError
from nearfix.support.text import quoted
from nearfix_cli.publishing.address import BrokerAddress, Credentials
from nearfix_cli.publishing.outages import Outages

_AT_LEAST_ONCE = 1
_MOST_IN_FLIGHT = 100
"""Unacknowledged messages, unless the broker's Receive Maximum is lower."""
_ANSWER_SECONDS = 20
_KEEPALIVE_SECONDS = 30

_LOGIN = "Check NEARFIX_MQTT_USERNAME and NEARFIX_MQTT_PASSWORD, and the broker's access rules."
_REMEDIES = {
    0x84: "nearfix needs a broker that speaks MQTT 5.",
    0x85: "Give a --client-id that the broker accepts.",
    0x86: _LOGIN,
    0x87: _LOGIN,
    0x8A: "The broker has banned this client.",
    0x90: "Choose another --topic.",
}
"""For the reason codes (MQTT 5.0, section 2.4) that trying again cannot cure."""


class Message(NamedTuple):
    topic: str
    payload: str


class _Connection:
    """One connection, driven by the calling thread. Once it has raised an OSError, it is of no further use."""

    def __init__(self, address: BrokerAddress, credentials: Credentials, tls: ssl.SSLContext | None) -> None:
        self._address = address
        self._window = 0
        """How many messages may be in flight: none until the broker has accepted the connection."""
        self._refusal: ReasonCode | None = None
        self._answers: dict[int, ReasonCode] = {}
        self._client = mqtt.Client(CallbackAPIVersion.VERSION2, credentials.client_id, protocol=mqtt.MQTTv5)
        self._client.max_inflight_messages = _MOST_IN_FLIGHT
        self._client.username_pw_set(credentials.username, credentials.password)
        self._client.on_connect = self._on_connect
        self._client.on_publish = self._on_publish
        if tls:
            self._client.tls_set_context(tls)

    def open(self) -> None:
        self._client.connect(self._address.host, self._address.port, _KEEPALIVE_SECONDS, clean_start=True)
        self._wait_until(lambda: self._window > 0)

    def close(self) -> None:
        self._client.disconnect()

    def deliver(self, waiting: deque[Message]) -> None:
        """Send the messages, and remove each from `waiting` once the broker has accepted it."""
        self._exchange(0)
        in_flight: deque[int] = deque()
        while waiting:
            while len(in_flight) < min(self._window, len(waiting)):
                topic, payload = waiting[len(in_flight)]
                in_flight.append(self._client.publish(topic, payload, _AT_LEAST_ONCE).mid)
            self._wait_until(lambda: in_flight[0] in self._answers)
            self._check(self._answers.pop(in_flight.popleft()), f"a message on {quoted(waiting[0].topic)}")
            waiting.popleft()

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        give_up = time.monotonic() + _ANSWER_SECONDS
        while not condition():
            if time.monotonic() > give_up:
                raise TimeoutError(f"no answer within {_ANSWER_SECONDS} s")
            self._exchange(1)

    def _exchange(self, seconds: float) -> None:
        outcome = self._client.loop(seconds)
        if self._refusal is not None:
            self._check(self._refusal, "the connection")
        if outcome != MQTTErrorCode.MQTT_ERR_SUCCESS or self._client.socket() is None:
            if self._window:
                raise ConnectionError("the connection was lost")
            raise ConnectionError("it hung up at once. Check the port, mqtt:// or mqtts://, and --broker-cert")

    def _check(self, answer: ReasonCode, subject: str) -> None:
        if answer.value in _REMEDIES:
            raise NearfixError(f"{self._address} refused {subject}: {answer}. {_REMEDIES[answer.value]}")
        if answer.is_failure:
            raise ConnectionError(f"it refused {subject}: {answer}")

    def _on_connect(
        self, _client: object, _data: object, _flags: object, answer: ReasonCode, properties: Properties | None
    ) -> None:
        if answer.is_failure:
            self._refusal = answer
        else:
            self._window = min(getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT), _MOST_IN_FLIGHT)

    def _on_publish(self, _client: object, _data: object, number: int, answer: ReasonCode, _properties: object) -> None:
        self._answers[number] = answer


class Broker:
    def __init__(self, address: BrokerAddress, credentials: Credentials) -> None:
        self.address = address
        self._credentials = credentials
        self._tls = credentials.tls_context(address)
        self._connection: _Connection | None = None
        self._outages = Outages("The broker")

    def send(self, messages: Sequence[Message]) -> None:
        """Return once the broker has acknowledged all, however long it is away. With none, just stay connected."""
        waiting = deque(messages)
        while True:
            try:
                if self._connection is None:
                    self._connection = _Connection(self.address, self._credentials, self._tls)
                    self._connection.open()
                self._connection.deliver(waiting)
            except ssl.SSLCertVerificationError as error:
                raise NearfixError(
                    f"The certificate of {self.address} is not trusted: {error.verify_message.rstrip('.')}. "
                    "Use the host name in the certificate, and give its authority in --broker-ca."
                ) from None
            except OSError as error:
                self.close()
                self._outages.wait(f"Cannot publish to {self.address}: {error.strerror or error}.")
            else:
                self._outages.end()
                return

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
        self._connection = None

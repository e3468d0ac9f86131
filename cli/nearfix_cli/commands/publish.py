"""`nearfix publish`: send fixes and track states to an MQTT broker."""

from pathlib import Path
from typing import Annotated

import typer

from nearfix.errors import InputError, import_extra

_LONGEST_SETTLING_S = 3600


def publish(
    site: Annotated[str, typer.Argument(metavar="SITE", help="The site file, or the http(s):// address of fusion.")],
    broker: Annotated[str, typer.Argument(metavar="BROKER", help="mqtt://HOST:1883, or mqtts://HOST:8883 for TLS.")],
    topic: Annotated[
        str, typer.Option(metavar="PREFIX", help="The topics are PREFIX/USER/fix and PREFIX/USER/track.")
    ] = "nearfix",
    place: Annotated[
        Path, typer.Option(metavar="FILE", help="Keeps the place to resume from. Each publisher needs its own.")
    ] = Path("nearfix-publish.json"),
    from_oldest: Annotated[
        bool, typer.Option("--from-oldest", help="With no place yet, begin at fusion's oldest fix, not at the present.")
    ] = False,
    settle: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long a fix that lacks a station waits for a revision.")
    ] = 1.0,
    username: Annotated[
        str | None, typer.Option(envvar="NEARFIX_MQTT_USERNAME", metavar="NAME", help="At the broker.")
    ] = None,
    password: Annotated[
        str | None,
        typer.Option(
            envvar="NEARFIX_MQTT_PASSWORD",
            metavar="TEXT",
            help="At the broker. Prefer the variable: other users can see a command line.",
        ),
    ] = None,
    client_id: Annotated[
        str, typer.Option(envvar="NEARFIX_MQTT_CLIENT_ID", metavar="ID", help="By default the broker assigns one.")
    ] = "",
    broker_ca: Annotated[
        Path | None,
        typer.Option(envvar="NEARFIX_MQTT_CA", metavar="FILE", help="The certificate of the broker's authority."),
    ] = None,
    broker_cert: Annotated[
        Path | None,
        typer.Option(envvar="NEARFIX_MQTT_CERT", metavar="FILE", help="A client certificate to show the broker."),
    ] = None,
    broker_key: Annotated[
        Path | None,
        typer.Option(envvar="NEARFIX_MQTT_KEY", metavar="FILE", help="Its key, if that is in another file."),
    ] = None,
    token: Annotated[
        str | None,
        typer.Option("--token", envvar="NEARFIX_CLIENT_TOKEN", metavar="TOKEN", help="Fusion's client token."),
    ] = None,
    tls_ca: Annotated[
        Path | None,
        typer.Option(envvar="NEARFIX_TLS_CA", metavar="FILE", help="The certificate of fusion's private authority."),
    ] = None,
) -> None:
    """Send each final fix and track state to an MQTT 5 broker, until stopped. A restart resumes where it stopped."""
    if not 0 <= settle <= _LONGEST_SETTLING_S:
        raise InputError(f"--settle is {settle:g}, but it must be from 0 to {_LONGEST_SETTLING_S} seconds.")
    import_extra("paho.mqtt.client", "mqtt", "nearfix publish")

    from nearfix.client import trust_in
    from nearfix_cli.publishing.address import BrokerAddress, Credentials
    from nearfix_cli.publishing.broker import Broker
    from nearfix_cli.publishing.run import run
    from nearfix_cli.publishing.source import FusionStream, fusion_address

    credentials = Credentials(username, password, client_id, broker_ca, broker_cert, broker_key)
    destination = Broker(BrokerAddress.parse(broker), credentials)
    source = FusionStream(fusion_address(site), token, trust_in(tls_ca))
    run(source, destination, topic, place, settle, from_oldest=from_oldest)

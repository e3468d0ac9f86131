"""A real Mosquitto on loopback, and a subscriber whose session outlives its restarts."""

import getpass
import json
import socket
import subprocess

from paho.mqtt import client as mqtt

from tests.support.processes import PATIENCE, eventually, free_ports
from tests.support.tools import find_mosquitto

PASSWORD = "pass wörd:#1"


def certificate(folder, name):
    """Self-signed, so it is its own authority."""
    files = folder / f"{name}.pem", folder / f"{name}.key"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -addext subjectAltName=IP:127.0.0.1"
    arguments = ["-subj", f"/CN={name}", "-out", files[0], "-keyout", files[1]]
    subprocess.run([*request.split(), *arguments], check=True, capture_output=True)
    return files


class Mosquitto:
    """`url` is open to all. `secure_url` wants a client certificate and a password, and allows only plant/#."""

    def __init__(self, folder):
        self.port, secure_port = free_ports(2)
        self.url, self.secure_url = f"mqtt://127.0.0.1:{self.port}", f"mqtts://127.0.0.1:{secure_port}"
        self.authority, key = certificate(folder, "broker")
        self.client_certificate, self.client_key = certificate(folder, "client")
        subprocess.run(["mosquitto_passwd", "-b", "-c", folder / "passwords", "ann", PASSWORD], check=True)
        (folder / "rules").write_text("user ann\ntopic write plant/#\n")
        self._configuration = folder / "mosquitto.conf"
        self._configuration.write_text(
            f"per_listener_settings true\nuser {getpass.getuser()}\nlog_dest none\nmax_inflight_messages 5\n"
            f"persistence true\npersistence_location {folder}/\n"
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\n"
            f"listener {secure_port} 127.0.0.1\ncertfile {self.authority}\nkeyfile {key}\n"
            f"cafile {self.client_certificate}\nrequire_certificate true\n"
            f"password_file {folder}/passwords\nacl_file {folder}/rules\n"
        )
        self.received = []
        """(topic, payload) of all that the subscriber was given."""

    def __enter__(self):
        self.start()
        subscribed = []
        self._client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "subscriber", clean_session=False)
        self._client.on_message = lambda _, __, m: self.received.append((m.topic, json.loads(m.payload)))
        self._client.on_subscribe = lambda *_: subscribed.append(True)
        self._client.reconnect_delay_set(0.05, 0.2)
        self._client.connect("127.0.0.1", self.port)
        self._client.subscribe("#", qos=1)
        self._client.loop_start()
        eventually(lambda: subscribed)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()
        self.process.kill()
        self.process.wait()

    def start(self):
        self.process = subprocess.Popen([find_mosquitto(), "-c", self._configuration])
        eventually(self._listens)

    def stop(self):
        self.process.terminate()
        self.process.wait(PATIENCE)

    def on(self, topic):
        return [payload for name, payload in self.received if name == topic]

    def epochs(self, topic):
        return [payload["epoch"] for payload in self.on(topic)]

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

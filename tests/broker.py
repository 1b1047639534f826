"""A real mosquitto on loopback, and an application that subscribes to it."""

import getpass
import json
import socket
import subprocess
import threading

from paho.mqtt import client as mqtt

from tests.outside import program
from tests.processes import TIMEOUT_S, eventually


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Mosquitto:
    """The forwarder's listener has the settings under test. The application's is open, and its session is kept."""

    def __init__(self, folder):
        self._program, self._folder, self.process = program("mosquitto", "mosquitto"), folder, None
        self.port, self._open_port = free_port(), free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}/covrx"
        self.received, self._application = [], None

    def start(self, *settings):
        lines = [
            *(f"user {getpass.getuser()}", "per_listener_settings true", "max_queued_messages 0"),
            *("persistence true", f"persistence_location {self._folder}/"),
            *(f"listener {self.port} 127.0.0.1", *(settings or ["allow_anonymous true"])),
            *(f"listener {self._open_port} 127.0.0.1", "allow_anonymous true"),
        ]
        (self._folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self.process = subprocess.Popen([self._program, "-c", "mosquitto.conf"], cwd=self._folder)
        eventually(self._is_listening)
        subscribed = threading.Event()
        self._application = client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, "app", clean_session=False)
        client.on_message = lambda _, __, message: self.received.append(message)
        client.on_subscribe = lambda *_: subscribed.set()
        client.connect("127.0.0.1", self._open_port)
        client.subscribe("#", qos=1)
        client.loop_start()
        assert subscribed.wait(TIMEOUT_S)

    def _is_listening(self):
        assert self.process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self._open_port)) == 0

    def readings(self):
        return [json.loads(message.payload) for message in self.received[:]]

    def blocks(self, last):
        """Those of all readings, once the one of block `last` has come."""
        eventually(lambda: self.received and json.loads(self.received[-1].payload)["block"] == last)
        return [reading["block"] for reading in self.readings()]

    def stop(self, how="terminate"):
        if self._application:
            self._application.disconnect()
            self._application.loop_stop()
        if self.process:
            getattr(self.process, how)()
            self.process.wait(TIMEOUT_S)

"""One connection to a broker. It is never made again, so paho's own queue and retries play no part."""

import socket
import ssl
import time
from collections.abc import Callable
from typing import Any

import structlog

from receiver.errors import UserError
from receiver.forward.broker import PASSWORD_VARIABLE, Broker

try:
    from paho.mqtt import client as mqtt
    from paho.mqtt.enums import CallbackAPIVersion
    from paho.mqtt.reasoncodes import ReasonCode
except ImportError:
    raise UserError("forwarding needs paho-mqtt: in covrx's folder, run pip install '.[mqtt]'") from None

_KEEPALIVE_S = 30  # a broker that has vanished while there is nothing to send is noticed within twice this
_ANSWER_S = 10.0  # a broker that answers nothing for so long is taken for dead
_STOPPING_S = 2.0  # how long a stop waits for acknowledgements, without which readings are sent again
_POLL_S = 0.1  # how soon a stop is noticed
_IN_FLIGHT = 100  # unacknowledged messages, unless the broker allows fewer

_LOG_IN = f"check the user in --mqtt, and the password in --password-file or {PASSWORD_VARIABLE}"
# Trying again mends none of these refusals. Any other is taken for a passing one.
_FIXES_TO_CONNECT = {
    "Bad user name or password": _LOG_IN,
    "Not authorized": _LOG_IN,
    "Client identifier not valid": "add ?client_id=NAME to --mqtt",
    "Unsupported protocol version": "add ?version=3.1.1 to --mqtt",
}
_FIXES_TO_PUBLISH = {
    "Not authorized": "let this user write there in the broker's ACL",
    "Topic name invalid": "change the prefix in --mqtt",
}

Messages = dict[int, tuple[str, bytes]]  # topics and bodies, under any numbers

events = structlog.get_logger()


class Connection:
    """Raises OSError for what may pass, and UserError for what will not."""

    def __init__(self, broker: Broker, is_stopped: Callable[[], bool]) -> None:
        self._broker, self._is_stopped = broker, is_stopped
        self._stopped_at: float | None = None
        self._window = _IN_FLIGHT
        self._greeting: list[ReasonCode] = []
        self._answers: list[tuple[int, ReasonCode]] = []
        self._has_warned = False
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            broker.client_id,
            protocol=mqtt.MQTTv5 if broker.version == "5" else mqtt.MQTTv311,
            reconnect_on_failure=False,
        )
        client.max_inflight_messages = 0  # `_window` is the limit
        client.on_connect = self._on_connect
        client.on_publish = lambda _, __, number, reason, ___: self._answers.append((number, reason))
        client.username_pw_set(broker.user, broker.password)  # type: ignore[arg-type]  # it takes bytes too
        if broker.tls:
            client.tls_set_context(broker.tls)

    def open(self) -> None:
        broker = self._broker
        try:
            self._client.connect(broker.host, broker.port, _KEEPALIVE_S)
        except ssl.SSLCertVerificationError as error:
            raise UserError(
                f"the certificate of {broker} is not trusted ({error.verify_message.rstrip('.')}):"
                " use the host name that it bears, and add ?ca=FILE to --mqtt for an authority of your own"
            ) from None
        except (ssl.SSLError, ConnectionResetError) as error:
            raise ConnectionError(f"{error.strerror}; if this port has no TLS, use mqtt://") from None
        self._switch_on("TCP_NODELAY")
        try:
            self._wait_for(self._greeting)
        except ConnectionError as error:
            wanted = "a certificate, add ?cert=FILE&key=FILE" if broker.tls else "TLS, use mqtts://"
            raise ConnectionError(f"{error}; if this port wants {wanted}") from None
        _check(self._greeting[0], f"{broker} refused the connection", _FIXES_TO_CONNECT)

    def _on_connect(self, _: Any, __: Any, ___: Any, reason: ReasonCode, properties: Any) -> None:
        self._greeting.append(reason)
        self._window = min(_IN_FLIGHT, getattr(properties, "ReceiveMaximum", _IN_FLIGHT))

    def publish(self, messages: Messages) -> None:
        """In order, at QoS 1. Each is taken out of `messages` once the broker has accepted it."""
        if self._client.loop(0):  # this also keeps an idle connection alive
            raise ConnectionError("it closed the connection")
        waiting, in_flight = list(reversed(messages)), dict[int, int]()
        while messages:
            while waiting and len(in_flight) < self._window:
                number = waiting.pop()
                in_flight[self._client.publish(*messages[number], qos=1).mid] = number
            self._wait_for(self._answers)
            for identifier, reason in self._answers:
                number = in_flight.pop(identifier)
                if reason.value:
                    self._heed(reason, messages[number][0])
                del messages[number]
            self._answers.clear()

    def _heed(self, reason: ReasonCode, topic: str) -> None:
        _check(reason, f"{self._broker} refused a reading on {topic}", _FIXES_TO_PUBLISH)
        if not self._has_warned:  # the only other answer that is no failure
            self._has_warned = True
            events.warning("the broker drops readings to which nobody has subscribed", topic=topic)

    def _wait_for(self, answers: list[Any]) -> None:
        deadline = time.monotonic() + _ANSWER_S
        while not answers:
            # Mosquitto holds its answers until TCP has acknowledged the last, which would cost 40 ms a batch.
            self._switch_on("TCP_QUICKACK")
            if self._client.loop(_POLL_S) and not answers:
                raise ConnectionError("it closed the connection")
            if self._is_stopped():
                self._stopped_at = self._stopped_at or time.monotonic()
                deadline = min(deadline, self._stopped_at + _STOPPING_S)
            if not answers and time.monotonic() > deadline:
                raise TimeoutError("it does not answer")

    def _switch_on(self, option: str) -> None:
        if isinstance(link := self._client.socket(), socket.socket) and hasattr(socket, option):
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), True)

    def close(self) -> None:
        self._client.disconnect()
        if link := self._client.socket():
            link.close()


def _check(reason: ReasonCode, refusal: str, fixes: dict[str, str]) -> None:
    if fix := fixes.get(str(reason)):
        raise UserError(f"{refusal} ({reason}): {fix}")
    if reason.is_failure:
        raise ConnectionError(f"{refusal} ({reason})")

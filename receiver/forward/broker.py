"""What `--mqtt` names: a broker, how to log in to it, and the topics' prefix."""

import os
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

import structlog

from receiver.errors import UserError
from receiver.wire import address
from receiver.wire.envelope import MAX_TEXT

PASSWORD_VARIABLE = "COVRX_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_TLS_FILES = ("ca", "cert", "key")
_SETTINGS = {**dict.fromkeys((*_TLS_FILES, "client_id")), "version": ("5", "3.1.1")}
_WHERE_A_PASSWORD_GOES = f"put it in --password-file FILE or in {PASSWORD_VARIABLE}"

events = structlog.get_logger()


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    prefix: str
    user: str | None
    password: bytes | None = field(repr=False)
    tls: ssl.SSLContext | None
    client_id: str
    version: str

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, url: str, password_file: Path | None) -> "Broker":
        """No message quotes the URL, which may hold a password."""
        base, settings = address.split(url, _SETTINGS)
        try:
            parts = urlsplit(base, allow_fragments=False)
            host, port = (parts.hostname or "").encode("idna").decode(), parts.port
            if parts.scheme not in _PORTS or not host or port == 0 or not url.isprintable() or len(url) > MAX_TEXT:
                raise ValueError
        except ValueError:
            raise UserError("--mqtt takes a URL such as mqtt://127.0.0.1:1883/covrx, or mqtts:// for TLS") from None
        if parts.password is not None:
            raise UserError(f"every user of this machine can read a password in --mqtt: {_WHERE_A_PASSWORD_GOES}")
        prefix = unquote(parts.path).strip("/") or "covrx"
        if set(prefix) & set("+#") or prefix.startswith("$") or not prefix.isprintable():
            raise UserError("MQTT keeps +, # and a leading $ for itself: leave them out of the prefix in --mqtt")
        user = unquote(parts.username) if parts.username else None
        if password_file and not user:
            raise UserError("a password needs a user: name one in --mqtt, as in mqtts://USER@HOST/covrx")
        password = _password(password_file) if user else None
        tls = _tls(settings) if parts.scheme == "mqtts" else None
        if not tls and settings.keys() & _TLS_FILES:
            raise UserError("ca, cert and key are settings of TLS: start --mqtt with mqtts://")
        if not tls and not address.is_loopback(host):
            events.warning("readings and any password leave this host unencrypted: use mqtts://")
        client_id = settings.get("client_id") or f"covrx{os.urandom(8).hex()}"
        return cls(host, port or _PORTS[parts.scheme], prefix, user, password, tls, client_id, settings["version"])


def _password(path: Path | None) -> bytes | None:
    if path is None:
        return os.fsencode(os.environ.get(PASSWORD_VARIABLE, "")) or None
    with path.open("rb") as file:
        password = file.readline(2**16 - 1).rstrip(b"\r\n")  # MQTT has room for no more
    if not password:
        raise UserError(f"the first line of {path} is empty: put the password there")
    return password


def _tls(settings: Mapping[str, str]) -> ssl.SSLContext:
    """It checks the broker's certificate and name, against `ca` or else the system's authorities."""
    ca, cert, key = map(settings.get, _TLS_FILES)
    if key and not cert:
        raise UserError("a key needs its certificate: add cert=FILE to --mqtt")
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise UserError(f"cannot use ca={ca} ({error.strerror}): name a certificate in PEM") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")  # or OpenSSL would ask at the terminal
    except OSError as error:
        raise UserError(
            f"cannot use cert={cert} ({error.strerror}): name a certificate and its unencrypted key, in PEM"
        ) from None
    return context

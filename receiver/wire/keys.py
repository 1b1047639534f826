"""ZeroMQ CURVE: key files, and who may subscribe."""

import os
from pathlib import Path

import structlog
import zmq
from zmq.auth.certs import create_certificates, load_certificate
from zmq.utils import z85

from receiver.errors import UserError

PUBLIC, SECRET = ".key", ".key_secret"

events = structlog.get_logger()


def make(name: Path) -> tuple[Path, Path]:
    """A new pair, in ZeroMQ's certificate format. Only its owner can read the secret."""
    if name.is_dir():
        raise UserError(f"{name} is a folder: name the key, as in {name / 'receiver'}")
    public, secret = (Path(f"{name}{ending}") for ending in (PUBLIC, SECRET))
    if public.exists() or secret.exists():
        raise UserError(f"the key {name} exists: choose another name, or remove both of its files")
    try:
        name.parent.mkdir(parents=True, exist_ok=True)
        os.close(os.open(secret, os.O_CREAT | os.O_EXCL, 0o600))
        create_certificates(name.parent, name.name)
    except OSError as error:
        raise UserError(f"cannot write {secret}: {error.strerror}") from None
    return public, secret


def read(path: Path, with_secret: bool = False) -> tuple[bytes, bytes]:
    """The public key, and the secret one if asked for."""
    try:
        public, secret = load_certificate(path)
        is_sound = all(len(key) == 40 and z85.decode(key) for key in (public, secret or public))
    except OSError as error:
        raise UserError(f"cannot read the key {path}: {error.strerror or 'there is no such file'}") from None
    except Exception:  # pyzmq's reader raises many kinds
        is_sound = False
    if not is_sound:
        raise UserError(f"{path} is not a key file: `covrx keys` makes them")
    if with_secret and not secret:
        raise UserError(f"{path} has no secret key: name the {SECRET} file")
    return public, secret or b""


class Gate:
    """Lets in the keys in a file or a folder. They are read at each connection, so a change needs no restart."""

    def __init__(self, context: "zmq.Context[zmq.Socket[bytes]]", allowed: Path) -> None:
        from zmq.auth.thread import ThreadAuthenticator

        self._allowed, self._refused = allowed, 0
        if not [read(path) for path in self._files()]:
            raise UserError(f"there is no {PUBLIC} file in {allowed}, so no one could subscribe")
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", self)

    def _files(self) -> list[Path]:
        return sorted(self._allowed.glob(f"*{PUBLIC}")) if self._allowed.is_dir() else [self._allowed]

    def callback(self, domain: str, key: bytes) -> bool:
        """What pyzmq asks for each client."""
        for path in self._files():
            try:
                if read(path)[0] == key:
                    return True
            except UserError as error:
                events.warning("skipped an allowed key", cause=str(error))
        self._refused += 1
        if self._refused.bit_count() == 1:
            events.warning("refused a subscriber with an unknown key", key=key.decode(), refused=self._refused)
        return False

    def close(self) -> None:
        self._authenticator.stop()

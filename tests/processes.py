"""Our commands as real processes, for tests that wait on what they say."""

import re
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

TIMEOUT_S = 180  # long enough to compile the kernels on a busy machine
ANY_PORT = "tcp://127.0.0.1:*"


class Command:
    def __init__(self, arguments, folder, **options):
        program = Path(sys.executable).with_name(arguments[0])
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self.process = subprocess.Popen(
            [program, *map(str, arguments[1:])], cwd=folder, text=True, **pipes, **options
        )
        self.text = {"stdout": "", "stderr": ""}
        self._news = threading.Condition()
        self._readers = [threading.Thread(target=self._read, args=[name]) for name in pipes]
        for reader in self._readers:
            reader.start()

    def _read(self, name):
        with getattr(self.process, name) as pipe:
            for line in pipe:
                with self._news:
                    self.text[name] += line
                    self._news.notify_all()

    @property
    def stdout(self):
        return self.text["stdout"]

    @property
    def stderr(self):
        return self.text["stderr"]

    def says(self, pattern):
        """Wait for a pattern on stderr. Returns its last group."""
        with self._news:
            for _ in range(TIMEOUT_S * 5):
                if found := re.search(pattern, self.stderr):
                    return found[found.lastindex or 0]
                if not any(reader.is_alive() for reader in self._readers):
                    break
                self._news.wait(0.2)
        raise AssertionError(f"no {pattern!r} in: {self.stderr}")

    def wait(self):
        self.process.wait(TIMEOUT_S)
        for reader in self._readers:
            reader.join(TIMEOUT_S)
        return self.process.returncode

    def succeeds(self):
        assert self.wait() == 0, self.stderr
        return self

    def refusal(self):
        """The one line of a user's mistake."""
        assert self.wait() == 2, self.stderr
        assert "Traceback" not in self.stderr
        (line,) = [line for line in self.stderr.splitlines() if line.startswith(("covrx: ", "covsim: "))]
        return line

    def close(self):
        self.process.kill()
        self.wait()


def eventually(condition):
    """For what announces itself by no event. Returns the condition's first true value."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def get(url, **headers):
    """The status and the text, past any proxy."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(urllib.request.Request(url, headers=headers), timeout=TIMEOUT_S) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def metrics(url):
    lines = [line.rsplit(" ", 1) for line in get(f"{url}/metrics")[1].splitlines() if not line.startswith("#")]
    return {name: float(value) for name, value in lines}


def receive(subscriber):
    message = subscriber.receive(TIMEOUT_S)
    assert message is not None
    return message

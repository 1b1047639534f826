import importlib
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
import zmq

from receiver.sources import open_source
from tests.outside import system_module
from tests.processes import TIMEOUT_S
from tests.receiver.sources import fake_uhd


@pytest.fixture
def opened():
    with ExitStack() as stack:
        yield lambda address, cell, *hints: stack.enter_context(closing(open_source([str(address)], cell, *hints)))


@pytest.fixture
def sink(opened):
    """Plays GNU Radio's sink. Returns the source that listens to it, and the function that sends frames."""
    with zmq.Context() as context, ExitStack() as stack:

        def sink(cell, settings="", pull=False):
            socket = stack.enter_context(context.socket(zmq.PUSH if pull else zmq.XPUB))
            socket.linger = 0
            port = socket.bind_to_random_port("tcp://127.0.0.1")
            source = opened(f"gnuradio+tcp://127.0.0.1:{port}?socket={'pull' if pull else 'sub'}&{settings}", cell)
            assert pull or socket.poll(TIMEOUT_S * 1000)
            return source, socket.send_multipart

        yield sink


@pytest.fixture
def usrp(monkeypatch):
    radio = fake_uhd.Usrp([fake_uhd.Codes.late, 100, 100, fake_uhd.Codes.timeout, fake_uhd.Codes.overflow])
    monkeypatch.setitem(sys.modules, "uhd", fake_uhd.module(radio))
    return radio


@pytest.fixture(scope="session")
def soapy(tmp_path_factory):
    """Debian's real binding, linked into this Python, with the mock driver beside it."""
    binding, folder = system_module("SoapySDR", "python3-soapysdr"), tmp_path_factory.mktemp("soapy")
    if not shutil.which("g++") or not Path("/usr/include/SoapySDR").exists():
        pytest.skip("Debian's g++ and libsoapysdr-dev are not installed")
    source = Path(__file__).with_name("soapy_mock.cpp")
    subprocess.run(["g++", "-shared", "-fPIC", source, "-lSoapySDR", "-o", folder / "libmock.so"], check=True)
    (folder / "python").mkdir()
    for path in [binding, *binding.parent.glob("_SoapySDR*")]:
        (folder / "python" / path.name).symlink_to(path)
    # With an empty root, SoapySDR loads no installed driver, so none can search for hardware.
    os.environ.update(SOAPY_SDR_PLUGIN_PATH=str(folder), SOAPY_SDR_ROOT=str(folder / "none"))
    sys.path.append(str(folder / "python"))
    try:
        importlib.import_module("SoapySDR")
    except ImportError:
        pytest.skip("Debian's SoapySDR binding is for another version of Python")

import os

import pytest
from hypothesis import settings

from receiver import Cell
from receiver.cell.template import cell_text
from receiver.cell.template import paper_cell as load_paper_cell
from receiver.wire import iq
from receiver.wire.sockets import Publisher
from tests.processes import ANY_PORT, TIMEOUT_S, Command

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.register_profile("fuzz", max_examples=30_000, deadline=None)
settings.load_profile(os.environ.get("COVRX_HYPOTHESIS", "seeded"))


def pytest_addoption(parser):
    parser.addoption("--blocks", type=int, default=12, help="For each test through third-party parts.")


@pytest.fixture
def blocks(request):
    return request.config.getoption("--blocks")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs everything, so there a skip is a failure. Third-party captures cannot be installed."""
    report = yield
    if report.skipped and os.environ.get("COVRX_NO_SKIPS") and "../shared/" not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"Skipped where nothing may be: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def paper_cell():
    return load_paper_cell()


@pytest.fixture
def cell_file(tmp_path):
    """A small, easy cell: blocks of 26 samples, in which a few active devices are always found."""
    path = tmp_path / "cell.toml"
    text = cell_text(antennas=32, devices=30, length=24, max_delay=2)
    path.write_text(text.replace("-6.1", "6.0").replace("# noise_power", "noise_power"))
    return path


@pytest.fixture
def cell(cell_file):
    return Cell.load(cell_file)


@pytest.fixture
def start(tmp_path):
    """Starts one of our commands as a real process, which ends with the test."""
    started = []

    def start(*arguments, **options):
        started.append(Command(arguments, tmp_path, **options))
        return started[-1]

    yield start
    for command in started:
        command.close()


@pytest.fixture
def sender():
    with Publisher(ANY_PORT) as publisher:
        yield publisher


@pytest.fixture
def start_receiver(start, sender, cell_file):
    """Starts `covrx run` on the samples of `sender`."""

    def start_receiver(*arguments, **options):
        receiver = start("covrx", "run", "--cell", cell_file, "--source", sender.endpoint, *arguments, **options)
        receiver.says("ready")
        assert sender.has_subscriber(iq.TOPIC, TIMEOUT_S)
        return receiver

    return start_receiver


@pytest.fixture
def start_cluster(start):
    """Starts a real Dask scheduler and its workers on loopback. Returns its address, the workers and itself."""

    def start_cluster(port=0, workers=2):
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        scheduler = start("dask", "scheduler", *local, "--port", port)
        address = scheduler.says(r"Scheduler at: +(\S+)")
        workers = [start("dask", "worker", address, *local, "--nthreads", 1, "--no-nanny") for _ in range(workers)]
        for worker in workers:
            worker.says("Registered to")
        return address, workers, scheduler

    return start_cluster

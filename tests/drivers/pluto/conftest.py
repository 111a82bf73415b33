import pytest

from tests.drivers.pluto.stand_in import stand_ins


@pytest.fixture
def server(request):
    """A stand-in as it is after power-up. An indirect parameter gives it two channels."""
    with stand_ins(num_channels=getattr(request, "param", 1)) as (server,):
        yield server


@pytest.fixture
def unit(server):
    return server.unit


@pytest.fixture
def pluto(server, opened):
    """Open the stand-in with these settings, over a frequency and a low rate."""
    return lambda **values: opened(server.name, {"frequency_hz": 915e6, "sample_rate_hz": 1e6} | values)[0]

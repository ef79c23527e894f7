import contextlib

import pytest

from tests.harness.cluster import Cluster
from tests.harness.scene import Scene


@pytest.fixture
def stack():
    with contextlib.ExitStack() as opened:
        yield opened


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """A cluster without podgravity, for the tests of one file."""
    with contextlib.ExitStack() as opened:
        yield Cluster(tmp_path_factory.mktemp("cluster"), opened)


@pytest.fixture(scope="module")
def cluster(bare):
    bare.install()
    return bare


@pytest.fixture
def scene(cluster):
    cluster.await_operators()
    made = Scene(cluster)
    yield made
    print(made.migrations(), cluster.kube.items("DRAPolicy"), cluster.logs(), sep="\n")  # shown if the test failed
    made.clear()
    assert '"exception"' not in "".join(log.read_text() for log in cluster.folder.glob("podgravity-*.log"))

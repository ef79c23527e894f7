import hypothesis
import pytest

from benchmarks import published

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def data():
    if not published.DATA.is_dir():
        pytest.skip("needs the public data sets: see docs/benchmarks.md, and set PODGRAVITY_DATA")
    return published.DATA


@pytest.fixture(autouse=True)
def _no_ambient_cluster(monkeypatch, tmp_path):
    """No test may reach the cluster of whoever runs it."""
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "no-kubeconfig"))
    monkeypatch.delenv("KUBERNETES_SERVICE_HOST", raising=False)
    monkeypatch.setenv("NO_PROXY", "*")

import pytest


@pytest.fixture(scope="session")
def flow():
    return pytest.importorskip("statsmodels.datasets.nile").load_pandas().data.volume.to_numpy()

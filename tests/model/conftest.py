import pytest

from mico_os.training.train import train
from tests.support.planted import clicks, planted_documents, planted_log


@pytest.fixture(scope="session")
def model():
    documents = planted_documents()
    return train(documents, clicks(planted_log(documents, 300)), shards=4)

from types import SimpleNamespace

import pytest

from mico_os.training.train import train
from tests.support.planted import TOPICS, clicks, planted_documents, planted_log, write_lines


@pytest.fixture(scope="session")
def planted(tmp_path_factory):
    """Documents, two logs and a model, in memory and as files."""
    folder, documents = tmp_path_factory.mktemp("planted"), planted_documents()
    log, test = clicks(planted_log(documents, 300)), planted_log(documents, 60, words=2)
    model = train(documents, log, shards=TOPICS, method="balanced-kmeans")
    model.save(folder / "model")
    rows = {"docs": documents, "log": log, "test": test}
    files = {f"{name}_file": write_lines(folder / f"{name}.jsonl", lines) for name, lines in rows.items()}
    return SimpleNamespace(model=model, model_folder=folder / "model", **rows, **files)

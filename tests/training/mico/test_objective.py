import importlib
import os

import numpy as np
import pytest

from mico_os.model.towers import softmax
from mico_os.records import Document, TextField
from mico_os.text.counting import count_few
from mico_os.training.mico.fit import Network
from mico_os.training.mico.objective import Prior, mico_objective
from mico_os.training.settings import Settings
from mico_os.training.training_data import TrainingData
from tests.support.planted import planted_documents


@pytest.fixture
def torch():
    return (importlib.import_module if os.environ.get("CI") else pytest.importorskip)("torch")


@pytest.mark.extended
@pytest.mark.parametrize("gamma", [None, 3.0])
def test_the_gradient_agrees_with_autograd(torch, gamma):
    rng = np.random.default_rng(0)
    arrays = [2 * rng.normal(size=shape) for shape in [(7, 5), (7, 5), (11, 5), (7, 5)]]
    prior = rng.normal(size=5)
    found = mico_objective(*arrays[:3], prior, beta=10, gamma=gamma or 0, siblings=arrays[3] if gamma else None)

    queries, documents, corpus, siblings = (torch.tensor(array, requires_grad=True) for array in arrays)
    loss = -(documents.softmax(1) * queries.log_softmax(1)).sum(1).mean()
    if gamma:
        loss = (loss - gamma * (documents.softmax(1) * siblings.log_softmax(1)).sum(1).mean()) / (1 + gamma)
    loss = loss + 10 * (corpus.softmax(1).mean(0) * torch.tensor(prior).log_softmax(0)).sum()
    loss.backward()

    assert found.loss == pytest.approx(loss.item())
    for ours, theirs in zip(found[1:], (queries, documents, corpus, siblings), strict=True):
        assert ours is None if theirs.grad is None else np.allclose(ours, theirs.grad.numpy())


@pytest.mark.extended
def test_a_tower_passes_the_gradient_back_as_autograd_does(torch):
    documents = [Document(row["id"], (row["text"],), {}) for row in planted_documents(12)]
    data = TrainingData(documents, [TextField("text")], None, shards=3, language="none", seed=0, settings=Settings())
    network = Network(data, np.arange(len(data.keys)), 4, np.random.default_rng(0))
    inputs, errors = network.inputs(data.counts), np.random.default_rng(1).normal(size=(12, 3)).astype(np.float32)
    logits, hidden = network.forward(inputs)

    weights, bias, output, output_bias = own = [torch.tensor(each, requires_grad=True) for each in network.parameters]
    (torch.tanh(torch.tensor(inputs.toarray()) @ weights + bias) @ output + output_bias).backward(torch.tensor(errors))
    for ours, theirs in zip(network.gradients(inputs, hidden, errors), own, strict=True):
        assert np.allclose(ours, theirs.grad.numpy(), atol=1e-5)
    assert np.allclose(
        network.tower().document_logits(count_few(data.vocabulary.analyzer, documents)), logits, atol=1e-5
    )


def test_the_prior_learns_the_shard_sizes():
    prior = Prior(3)
    prior.fit(np.log([[0.8, 0.1, 0.1], [0.4, 0.5, 0.1]]), 300)
    assert softmax(prior.logits) == pytest.approx([0.6, 0.3, 0.1], abs=1e-3)

"""Seeded documents whose vectors lie in clusters, and their exact neighbours."""

import numpy as np

DIMENSIONS, CLUSTERS, SHARDS = 24, 32, 8
_MEANS = np.random.default_rng(0).normal(size=(CLUSTERS, DIMENSIONS))


def near(cluster, seed=0):
    noise = np.random.default_rng([cluster, seed]).normal(size=DIMENSIONS)
    return (_MEANS[cluster % CLUSTERS] + 0.6 * noise).round(4).tolist()


def embedded_documents(count=1600):
    return [
        {
            "id": f"d{number}",
            "text": f"topic{number % CLUSTERS} word{number % CLUSTERS}x{number % 7} " + "filler " * (number % 5),
            "embedding": near(number),
            "group": f"g{number % CLUSTERS}",
            "price": number * 37 % 1009,
        }
        for number in range(count)
    ]


def queries(count=40, seed=1):
    return [near(number, seed) for number in range(count)]


def exact(documents, vector, k=10, space="cosine", passes=lambda document: True):
    """The ids of the nearest that pass, nearest first."""
    kept = [each for each in documents if each.get("embedding") and passes(each)]
    rows = np.array([each["embedding"] for each in kept])
    products = rows @ vector
    lengths = np.linalg.norm(rows, axis=1)
    nearness = {"cosine": products / lengths, "l2": 2 * products - lengths**2, "inner_product": products}[space]
    return [kept[at]["id"] for at in np.argsort(-nearness)[:k]]


def recall(found, true):
    """The mean over queries, of lists of ids."""
    return np.mean([len(set(ours) & set(theirs)) / len(theirs) for ours, theirs in zip(found, true, strict=True)])


def ids(result):
    return [hit.id for hit in result.hits]

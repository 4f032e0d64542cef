"""The frameworks' examples run as written, and the shards answer them."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.support.installs import frameworks_python
from tests.support.serving import Proxy

PAGE = Path(__file__).parents[2] / "docs" / "vectors.md"
BEFORE = """
import json, random, time, urllib.request

class embeddings:
    @staticmethod
    def embed_query(text):
        topic, own = random.Random(text.split()[0]), random.Random(text)
        return [topic.gauss(0, 1) + own.gauss(0, 0.2) for _ in range(16)]

    @staticmethod
    def embed_documents(texts):
        return list(map(embeddings.embed_query, texts))

texts = [f"topic{number % 20} note {number}" for number in range(400)]
"""
AFTER = """
def by_shards():
    with urllib.request.urlopen("http://localhost:9201/_mico/status") as response:
        return json.load(response)["indices"]["notes"]["searches"]["shards"]

while not by_shards():
    search(texts[0])
    time.sleep(0.1)
before = by_shards()
for text in texts[:20]:
    found = search(text)
    assert found[0] == text and [each.split()[0] for each in found] == [text.split()[0]] * 4
while by_shards() < before + 20:
    time.sleep(0.1)
"""


@pytest.mark.parametrize("framework", ["langchain", "haystack"])
def test_the_example(knn, name, framework):
    (example,) = (each for each in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL) if framework in each)
    python, quiet = frameworks_python(), os.environ | {"HAYSTACK_TELEMETRY_ENABLED": "False"}
    with Proxy(knn.url, name, "--shards", 4) as proxy:
        script = (BEFORE + example + AFTER).replace("http://localhost:9201", proxy.url).replace('"notes"', f'"{name}"')
        subprocess.run([python, "-c", script], env=quiet, check=True, timeout=120)

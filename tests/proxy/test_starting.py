"""A proxy that is given several names, of which one is mistaken."""

import pytest

from tests.support.pure_topics import MAPPING, documents
from tests.support.serving import Proxy

pytestmark = pytest.mark.extended


def test_builds_take_turns_and_a_wrong_name_is_explained(newest):
    sources = [newest.ordinary(documents(40), definition=MAPPING) for _ in range(2)]
    mistaken = sources[0][:-1] + "x"
    with Proxy(newest.url, *sources, mistaken, "--shards", 2) as proxy:
        for source in sources:
            proxy.wait_until_ready(source, task=None)
        status, lines = proxy.status(mistaken), proxy.log.splitlines()
        assert (
            sources[0].encode() in proxy.call("GET", "/_mico/status?format=html").body.partition(mistaken.encode())[2]
        )
    assert (status["reason"], status["existing_indices"][0], newest.stored(mistaken)) == (
        "no such index",
        sources[0],
        set(),
    )
    (warning,) = (line for line in lines if line.startswith(f"warning: {mistaken}: "))
    assert sources[0] in warning
    named = [line.removeprefix("warning: ").partition(": ") for line in lines if not line.startswith("listening")]
    assert {index for index, _, _ in named} == {*sources, mistaken}
    steps = [index for index, _, text in named if text.startswith(("read ", "loading ", "taking "))]
    assert steps in ([sources[0]] * 3 + [sources[1]] * 3, [sources[1]] * 3 + [sources[0]] * 3)

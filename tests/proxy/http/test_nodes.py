"""Silent nodes, slow requests, and the bounds on what is in flight."""

import asyncio

import pytest

from mico_os.proxy.http import nodes, server
from mico_os.proxy.upstream import only_reads
from tests.support.scripted_nodes import OK, ScriptedNode, message, run_relay, until

SEARCH, WRITE = message(b"POST /a/_search", body=b"{}"), message(b"PUT /a/_doc/1", body=b"{}")


class StallingNode(ScriptedNode):
    """Holds requests of these methods until it is released."""

    def __init__(self, *methods):
        super().__init__(self._stall)
        self._methods, self.release = methods, asyncio.Event()

    async def _stall(self, request):
        if request.method in self._methods:
            await self.release.wait()
        return await self._ok(request)


@pytest.fixture
def early_checks(monkeypatch):
    monkeypatch.setattr(nodes, "_QUIET_SECONDS", 0.02)


def test_a_silent_node_is_passed_over_until_it_answers_and_no_write_is_repeated(early_checks, monkeypatch):
    monkeypatch.setattr(nodes, "_HEALTH_CHECK_SECONDS", 0.5)
    silent, sound = StallingNode(b"HEAD", b"POST", b"PUT"), ScriptedNode()

    async def scenario(relay):
        writes = [await relay.send(WRITE) for _ in range(2)]
        await until(lambda: silent.got(b"PUT") and sound.got(b"PUT"))
        searches = [relay.call(SEARCH), relay.call(SEARCH)]
        searches += [relay.upstream.ask("POST", "/a/_search", "", []) for _ in range(2)]
        assert [each[0] for each in await asyncio.gather(*searches)] == [200] * 4
        before = len(silent.got(b"POST"))
        assert [(await relay.call(each))[0] for each in (SEARCH, SEARCH, WRITE, WRITE)] == [200] * 4
        assert (len(silent.got(b"POST")), len(silent.got(b"PUT")), len(sound.got(b"PUT"))) == (before, 1, 3)

        silent.release.set()
        assert [(await each.response())[0] for each in writes] == [200, 200]
        while len(silent.got(b"POST")) == before:
            await relay.call(SEARCH)

    run_relay(scenario, silent, sound)


def test_a_search_that_is_only_slow_is_sent_once(early_checks):
    slow, other = StallingNode(b"POST"), ScriptedNode()

    async def scenario(relay):
        caller = await relay.send(SEARCH)
        await until(lambda: len(slow.got(b"HEAD")) > 3)
        slow.release.set()
        assert (await caller.response())[0] == 200

    run_relay(scenario, slow, other)
    assert (len(slow.got(b"POST")), other.received) == (1, [])


def test_after_a_broken_connection_a_read_is_repeated_and_a_write_is_not():
    async def drop(_):
        return None

    for data, status, repeats in [(SEARCH, 200, 1), (WRITE, 502, 0), (message(b"GET /_search/scroll/x"), 502, 0)]:
        other = ScriptedNode()

        async def scenario(relay, data=data, status=status):
            assert (await relay.call(data))[0] == status

        run_relay(scenario, ScriptedNode(drop), other)
        assert len(other.received) == repeats


@pytest.mark.parametrize("data", [SEARCH, WRITE], ids=["search", "write"])
def test_a_hang_up_reaches_the_node_and_frees_the_slot(data):
    node = StallingNode(b"POST", b"PUT")

    async def scenario(relay):
        caller = await relay.send(data)
        await until(lambda: node.received)
        caller.writer.close()
        await until(lambda: node.hang_ups)
        assert (await relay.call(message(b"GET /")))[0] == 200

    run_relay(scenario, node, max_requests=1)
    assert len(node.received) == 2


@pytest.mark.parametrize("bound", ["max_requests", "max_connections"])
def test_callers_past_a_bound_wait_for_their_turn(bound):
    in_flight, counts = [], []

    async def respond(request):
        in_flight.append(request)
        counts.append(len(in_flight))
        await until(lambda: max(counts) >= 3)
        await asyncio.sleep(0)
        in_flight.pop()
        return OK

    async def scenario(relay):
        async def call():
            caller = await relay.send(SEARCH)
            status = (await caller.response())[0]
            caller.writer.close()
            return status

        assert await asyncio.gather(*(call() for _ in range(20))) == [200] * 20

    run_relay(scenario, ScriptedNode(respond), **{bound: 3})
    assert max(counts) == 3


def test_an_idle_connection_makes_room_for_a_new_caller(monkeypatch):
    monkeypatch.setattr(server, "_EVICTABLE_SECONDS", 0.2)

    async def scenario(relay):
        idle = await relay.send(b"")
        assert (await relay.call(SEARCH))[0] == 200
        assert await idle.reader.read() == b""

    run_relay(scenario, ScriptedNode(), max_connections=1)


def test_which_requests_can_be_repeated():
    reads = ["GET a/_doc/1", "HEAD a", "POST a/_search", "POST _msearch", "POST a/_mget", "POST scroll/_search"]
    others = ["POST a/_doc/_search", "POST _search/scroll", "GET _search/scroll/x", "POST _scripts/_count", "DELETE a"]
    assert [each for each in reads + others if only_reads(each.split()[0], each.split()[1].split("/"))] == reads

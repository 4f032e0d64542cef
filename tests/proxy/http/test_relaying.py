"""What passes through reaches the node as it was sent, and its response comes back, or it is refused."""

import asyncio
import json
import random

import h11
import pytest

from mico_os.proxy.http.connection import Connection
from mico_os.proxy.http.message import Message
from mico_os.proxy.http.target import Target
from tests.support.scripted_nodes import OK, ScriptedNode, message, run_relay, until

CHUNKED = b"Transfer-Encoding: chunked"
H2C = (b"Connection: Upgrade, HTTP2-Settings", b"Upgrade: h2c", b"HTTP2-Settings: AAIAAAAA")


def always(response):
    async def respond(_):
        return response

    return ScriptedNode(respond)


def test_targets_and_bodies_arrive_unchanged_also_when_pipelined():
    targets = ["/größe/_search?q=naïve".encode(), b"/a%2fb/%zz?x=%&y=%C3", b'/_search?q={"|^}#x', b"//a/./../b?", b"*"]
    sent = [(b"GET", target, message(b"GET " + target), b"") for target in targets]
    for method in (b"GET", b"DELETE", b"POST", b"PUT"):
        for offer in ((), H2C):
            line, chunks = method + b" /a", b"3;x=y\r\n{\r\n\r\n1\r\n}\r\n0\r\nTrailing: 1\r\n\r\n"
            sent.append((method, b"/a", message(line, *offer, body=b"{\r\n\r\n}") + b"\r\n", b"{\r\n\r\n}"))
            sent.append((method, b"/a", message(line, *offer, CHUNKED, body=chunks), b"{\r\n}"))
    node = ScriptedNode()

    async def scenario(relay):
        caller = await relay.send(b"".join(data for _, _, data, _ in sent))
        assert [(await caller.response())[2] for _ in sent] == [b"ok"] * len(sent)

    run_relay(scenario, node)
    assert [(each.method, each.target, each.body) for each in node.received] == [(m, t, b) for m, t, _, b in sent]
    assert {name for each in node.received for name in each.headers} == {b"host", b"content-length"}


def test_a_message_ends_where_it_should_however_its_bytes_arrive():
    data = message(b"POST /a", CHUNKED, body=b"4\r\na\r\nb\r\n1\r\n\n\r\n0\r\n\r\n") + message(b"PUT /b", body=b"cd")

    async def read_both(connection):
        found = []
        for _ in range(2):
            request, body = await Message.read_head(connection), b""
            while not request.is_complete:
                body += await request.read_some()
            found.append((request.first_line, body))
        return found

    async def main():
        for cut in range(1, len(data)):
            reading = asyncio.create_task(read_both(connection := Connection()))
            for piece in (data[:cut], data[cut:]):
                connection.data_received(piece)
                await asyncio.sleep(0)
            assert await reading == [(b"POST /a HTTP/1.1", b"a\r\nb\n"), (b"PUT /b HTTP/1.1", b"cd")], cut

    asyncio.run(main())


@pytest.mark.parametrize("is_chunked", [False, True])
def test_large_bodies_stream_both_ways_after_100_continue(is_chunked):
    body = random.Random(0).randbytes(5 << 20)
    framing = CHUNKED if is_chunked else b"Content-Length: %d" % len(body)
    framed = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body) if is_chunked else body
    node = always(b"HTTP/1.1 200 OK\r\n%b\r\n\r\n%b" % (framing, framed))

    async def scenario(relay):
        caller = await relay.send(message(b"POST /_bulk", framing, b"Expect: 100-continue"))
        assert await caller.reader.readuntil(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        caller.writer.write(framed)
        assert (await caller.response())[2] == body

    run_relay(scenario, node)
    assert [each.body for each in node.received] == [body]


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (message(b"GET http://127.0.0.1:1/a"), 400),
        (message(b"CONNECT 127.0.0.1:1"), 400),
        (message(b"GET /a b"), 400),
        (message(b"GET /a/%2e%2e%2f.."), 400),
        (message(b"GET /a", b"Name : value"), 400),
        (message(b"GET /a", b"Name: one\ntwo: three"), 400),
        (message(b"GET /a", b"Name: " + b"x" * (1 << 17))[: 1 << 17], 400),
        (message(b"POST /a", b"Content-Length: 1", body=b"ab"), 400),
        (message(b"POST /a", b"Content-Length: 5", CHUNKED, body=b"0\r\n\r\n"), 400),
        (message(b"POST /a", b"Transfer-Encoding: gzip, chunked"), 400),
        (message(b"POST /a", CHUNKED, body=b"1\r\na\r\nzz\r\n"), 400),
        (message(b"POST /a", b"Expect: wonders"), 417),
        (b"GET /a HTTP/1.1\n\n", 400),
        (b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400),
        (b"\x16\x03\x01", 400),
    ],
    ids=lambda value: repr(value)[:70],
)
def test_what_cannot_be_passed_on_is_refused_as_an_engine_would(data, status):
    node = ScriptedNode()

    async def scenario(relay):
        got, _, body = await relay.call(data)
        assert (got, json.loads(body)["status"]) == (status, status)
        assert json.loads(body)["error"]["root_cause"][0]["reason"]

    run_relay(scenario, node, prefix="/cluster")
    assert not node.received


@pytest.mark.parametrize(
    ("method", "response", "body"),
    [
        ("GET", b"HTTP/1.1 103 Early Hints\r\n\r\n" + OK, b"ok"),
        ("GET", b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\nto the end", b"to the end"),
        ("GET", b"HTTP/1.1 204 No Content\r\n\r\n", b""),
        ("HEAD", b"HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n", b""),
    ],
)
def test_each_way_in_which_a_response_ends(method, response, body):
    async def scenario(relay):
        caller = await relay.send(message(method.encode() + b" /a") * 2)
        assert [(await caller.response(method))[2] for _ in range(2)] == [body] * 2

    run_relay(scenario, always(response))


def test_a_caller_of_http_1_0_gets_no_chunks():
    async def scenario(relay):
        caller = await relay.send(b"GET /a HTTP/1.0\r\n\r\n")
        assert await caller.reader.read() == b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\nok"

    run_relay(scenario, always(b"HTTP/1.1 200 OK\r\n%b\r\n\r\n2\r\nok\r\n0\r\n\r\n" % CHUNKED))


def test_a_response_that_breaks_off_is_not_passed_for_whole():
    async def scenario(relay):
        with pytest.raises(h11.RemoteProtocolError, match="incomplete chunked read"):
            await relay.call(message(b"GET /a"))

    run_relay(scenario, always(b"HTTP/1.1 200 OK\r\nconnection: close\r\n%b\r\n\r\n2\r\nok\r\n" % CHUNKED))


def test_a_write_whose_caller_hangs_up_is_made_only_if_it_was_whole():
    node = ScriptedNode()

    async def scenario(relay):
        for data in (message(b"PUT /cut", CHUNKED, body=b"1\r\na\r\n"), message(b"PUT /whole", body=b"a")):
            caller = await relay.send(data)
            caller.writer.write_eof()
            assert await caller.reader.read() == b""
        await until(lambda: node.received)

    run_relay(scenario, node)
    assert [each.target for each in node.received] == [b"/whole"]


def test_a_barrier_is_raised_though_the_caller_has_hung_up():
    has_left, statuses = asyncio.Event(), []

    async def respond(_):
        await has_left.wait()
        return OK

    async def raise_barrier(status):
        statuses.append(status)

    async def scenario(relay):
        caller = await relay.send(message(b"PUT /a/_doc/1?refresh", body=b"{}"))
        caller.writer.write_eof()
        await caller.reader.read()
        has_left.set()
        await until(lambda: statuses)

    run_relay(scenario, ScriptedNode(respond), before_answering=raise_barrier)
    assert statuses == [200]


def test_a_damaged_request_is_refused_or_read_without_line_breaks_in_its_headers():
    rng, outcomes = random.Random(0), set()
    whole = message(b"POST /a?b=c", *H2C, b"Name: value", CHUNKED, body=b"2\r\nab\r\n0\r\nUpgrade: x\r\n\r\n")
    whole = [whole, message(b"PUT /a", *H2C, b"Content-Length: " + b"0" * 5000 + b"2") + b"ab"]

    async def main():
        for _ in range(4000):
            data, connection = bytearray(rng.choice(whole)), Connection()
            for at in rng.choices(range(150), k=2):
                data[at : at + rng.randrange(2)] = rng.choice([b"\r", b"\n", b"\r\n", b"\r\n ", b" ", b":", b"\0", b""])
            connection.data_received(data)
            connection.eof_received()
            try:
                request = await Message.read_head(connection)
                request.take_arrived()
            except ConnectionError:
                outcomes.add("refused")
            else:
                outcomes.add("read")
                assert not set(b"\r\n\0") & set(b"".join(map(b"".join, request.headers))), data

    asyncio.run(main())
    assert outcomes == {"read", "refused"}


def test_only_targets_that_every_engine_reads_alike_are_plain():
    plain = ["/a/_search", "/a/_search/?q=caf%C3%A9+x;size=1", "/%61/_count?pretty"]
    odd = ["/a/_search?q=%zz", "/a/_search?q=%", "/a/_search?q=%ff", "/a/_search?q=\xc3\xa9", "/a/_search?q=a#b"]
    odd += ["//a/_search", "/a//_search", "a/_search", "/a/_search?size=1&size=2", "/a/_search?q=" + "x" * 5000]
    assert [each for each in plain + odd if Target(each).is_plain] == plain

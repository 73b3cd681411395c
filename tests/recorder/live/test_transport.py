"""Our short cut through websocket frames, against the library's own server side, cut at every place."""

import asyncio
import base64
import random
from contextlib import asynccontextmanager

import pytest
from websockets.asyncio.server import serve
from websockets.frames import CloseCode, Frame, Opcode
from websockets.server import ServerProtocol

from booktape.config.settings import Endpoint, Tuning
from booktape.live.transport import open_socket
from support.recording import until


def wire(opcode, data, fin=True):
    return Frame(opcode, data, fin).serialize(mask=False)


@asynccontextmanager
async def connected(stream, cut, max_frame=10**6):
    """The handshake's reply and `stream` arrive as one run of bytes, in pieces of `cut()` bytes."""

    async def attend(reader, writer):
        server = ServerProtocol()
        server.receive_data(await reader.readuntil(b"\r\n\r\n"))
        server.send_response(server.accept(server.events_received()[0]))
        data = b"".join(server.data_to_send()) + stream
        while data:
            writer.write(data[: (count := cut())])
            data = data[count:]
            await asyncio.sleep(0.001)
        answers.append(await reader.read(100))
        writer.close()

    messages, answers = [], []
    async with await asyncio.start_server(attend, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        socket = await open_socket(
            url, Endpoint("any", url, ""), Tuning(max_frame=max_frame), messages.append
        )
        yield messages, answers
        socket.transport.abort()


async def test_every_kind_of_frame_arrives_whole_and_in_order_however_it_is_cut():
    for seed in range(12):
        dice = random.Random(seed)
        sizes = [0, 1, 125, 126, 127, 300] + [65_535, 65_536] * (seed > 3)
        texts = [dice.randbytes(size) for size in dice.sample(sizes, len(sizes))]
        stream = b"".join(wire(Opcode.TEXT, text) for text in texts) + wire(Opcode.BINARY, b"\x81\x02hi" * 40)
        stream += wire(Opcode.TEXT, b"a", False) + wire(Opcode.PING, b"p") + wire(Opcode.CONT, b"b")
        stream += wire(Opcode.TEXT, b"last")
        longest = 9 if seed <= 3 else dice.choice([3000, 10**6])

        async with connected(stream, lambda: dice.randint(1, longest)) as (messages, answers):  # noqa: B023
            await until(lambda: answers and b"last" in messages)

        assert messages == [*texts, b"\x81\x02hi" * 40, b"ab", b"last"]
        assert answers[0][0] == 0x80 | Opcode.PONG


async def test_nothing_is_delivered_after_a_frame_that_was_refused():
    stream = b"".join(wire(Opcode.TEXT, text) for text in (b"first", b"x" * 200, b"after"))
    for size in (7, 10**6):
        async with connected(stream, lambda size=size: size, max_frame=100) as (messages, answers):
            await until(lambda: answers)

        assert messages == [b"first"]
        assert (answers[0][0], close_code(answers[0])) == (0x80 | Opcode.CLOSE, CloseCode.MESSAGE_TOO_BIG)


def close_code(frame):
    return int.from_bytes(bytes(byte ^ mask for byte, mask in zip(frame[6:8], frame[2:4], strict=True)))


async def test_fragments_count_together_against_the_limit():
    stream = wire(Opcode.TEXT, b"x" * 60, False) + wire(Opcode.CONT, b"x" * 60) + wire(Opcode.TEXT, b"after")
    async with connected(stream, lambda: 10**6, max_frame=100) as (messages, answers):
        await until(lambda: answers)

    assert (messages, close_code(answers[0])) == ([], CloseCode.MESSAGE_TOO_BIG)


@asynccontextmanager
async def talking_to(attend, path="/", login="", **options):
    messages = []
    async with serve(attend, "127.0.0.1", 0, **options) as server:
        url = f"ws://{login}127.0.0.1:{next(iter(server.sockets)).getsockname()[1]}{path}"
        socket = await open_socket(url, Endpoint("any", url, ""), Tuning(), messages.append)
        yield socket, messages
        socket.transport.abort()


@pytest.mark.timeout(30)
async def test_the_library_still_pings_and_closes_although_it_sees_no_message():
    """More messages than its queue holds: had they reached it, it would have stopped reading."""
    sent = [bytes([number]) for number in range(100)]

    async def attend(client):
        for message in sent:
            await client.send(message)
        await client.wait_closed()

    async with talking_to(attend) as (socket, messages):
        await until(lambda: messages == sent, timeout=10)
        await (await socket.ping())
        await socket.close()

        assert socket.protocol.close_rcvd.code == CloseCode.NORMAL_CLOSURE


async def test_a_redirect_is_followed_with_the_login_of_the_url():
    def redirect(client, request):
        if request.path == "/new":
            return None
        response = client.respond(302, "It has moved.\nLook there.\n")
        response.headers["Location"] = "/new"
        return response

    async def attend(client):
        await client.send(client.request.headers["Authorization"])

    async with talking_to(attend, "/old", "me:pass@", process_request=redirect) as (socket, messages):
        await socket.wait_closed()

    assert messages == [b"Basic " + base64.b64encode(b"me:pass")]

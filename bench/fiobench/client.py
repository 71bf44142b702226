"""A bare NBD client, for what fio cannot do: FUA, zeroing, a full pool, and starting within microseconds."""
import errno
import random
import socket
import struct
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

from .servers import Address
from .settings import MIB, PAGE

READ, WRITE, FLUSH = 0, 1, 3
FUA = 1
HEADER, REQUEST_MAGIC = struct.Struct(">IHHQQI"), 0x25609513
REPLY, REPLY_MAGIC = struct.Struct(">IIQ"), 0x67446698
DEPTH = 32
PAYLOAD = memoryview(random.Random(1).randbytes(MIB) * 32)


def attach(address: Address, name: str) -> socket.socket:
    """The shortest NBD handshake. Starting a real client would take longer than what is being timed."""
    connection = address.connect()
    if address.port:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    connection.recv(18, socket.MSG_WAITALL)
    connection.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, len(name)) + name.encode())
    connection.recv(10, socket.MSG_WAITALL)
    return connection


def request(connection: socket.socket, command: int, offset: int, payload: bytes = b"") -> None:
    connection.sendall(HEADER.pack(REQUEST_MAGIC, 0, command, 1, offset, PAGE) + payload)
    if connection.recv(REPLY.size, socket.MSG_WAITALL) != REPLY.pack(REPLY_MAGIC, 0, 1):
        sys.exit("bench: a request failed")


def write_block(connection: socket.socket, offset: int) -> None:
    request(connection, WRITE, offset, b"x" * PAGE)


def read_block(connection: socket.socket, offset: int) -> bytes:
    request(connection, READ, offset)
    return connection.recv(PAGE, socket.MSG_WAITALL)


class Request(NamedTuple):
    command: int
    flags: int
    offset: int
    length: int


def flushed_writes(offsets: Iterable[int], length: int = PAGE) -> list[Request]:
    return [*(Request(WRITE, 0, offset, length) for offset in offsets), Request(FLUSH, 0, 0, 0)]


@dataclass
class Played:
    seconds: float = 0
    client_cpu_seconds: float = 0
    written: int = 0
    refused: bool = False


def play(connection: socket.socket, requests: Iterable[Request], depth: int = DEPTH, may_fill: bool = False) -> Played:
    """Sends the requests in order, and as early as a file system could.

    A FLUSH or a FUA write waits for all before it. Nothing follows those or a read until it is answered, and no two
    requests in flight overlap. With `may_fill`, ENOSPC is no failure: the writes that are left are dropped.
    """
    played = Played()
    flying: dict[int, Request] = {}

    def receive() -> None:
        reply = replies.read(REPLY.size)
        if len(reply) < REPLY.size:
            sys.exit("bench: the server hung up")
        _, error, cookie = REPLY.unpack(reply)
        done = flying.pop(cookie)
        if error == errno.ENOSPC and may_fill and done.command == WRITE:
            played.refused = True
        elif error:
            sys.exit(f"bench: {done} failed with error {error}")
        elif done.command == READ:
            replies.read(done.length)
        elif done.command == WRITE:
            played.written += done.length

    def overlaps(start: int, end: int) -> bool:
        for _, _, offset, length in flying.values():
            if offset < end and start < offset + length:
                return True
        return False

    with connection.makefile("rb") as replies:
        start, cpu_start = time.perf_counter(), time.thread_time()
        for cookie, each in enumerate(requests):
            command, flags, offset, length = each
            if played.refused and command == WRITE:
                continue
            is_barrier = command == FLUSH or flags & FUA
            while flying and (is_barrier or len(flying) >= depth or overlaps(offset, offset + length)):
                receive()
            header = HEADER.pack(REQUEST_MAGIC, flags, command, cookie, offset, length)
            connection.sendall(header + PAYLOAD[:length] if command == WRITE else header)
            flying[cookie] = each
            while (is_barrier or command == READ) and cookie in flying:
                receive()
        while flying:
            receive()
    played.seconds, played.client_cpu_seconds = time.perf_counter() - start, time.thread_time() - cpu_start
    return played

"""Relays one NBD connection and logs its requests: proxy.py LISTEN SERVER LOG. It runs alone, in a guest."""
import socket
import struct
import sys
import threading

EXPORT_NAME, GO = 1, 7
WRITE, DISCONNECT = 1, 2


def relay_replies(server: socket.socket, client: socket.socket) -> None:
    while data := server.recv(1 << 20):
        client.sendall(data)


def relay_requests(client: socket.socket, server: socket.socket, log_path: str) -> None:
    incoming = client.makefile("rb")

    def relay(length: int) -> bytes:
        data = incoming.read(length)
        server.sendall(data)
        return data

    relay(4)
    option = 0
    while option not in (EXPORT_NAME, GO):
        option, length = struct.unpack(">8xII", relay(16))
        relay(length)
    # The workload appends the names of its phases to the same file.
    with open(log_path, "a", buffering=1) as log:
        while True:
            flags, command, offset, length = struct.unpack(">4xHH8xQI", relay(28))
            if command == DISCONNECT:
                return
            log.write(f"{command} {flags} {offset} {length}\n")
            if command == WRITE:
                relay(length)


def main(listen_path: str, server_path: str, log_path: str) -> None:
    listener, server = socket.create_server(listen_path, family=socket.AF_UNIX), socket.socket(socket.AF_UNIX)
    client, _ = listener.accept()
    server.connect(server_path)
    threading.Thread(target=relay_replies, args=(server, client), daemon=True).start()
    relay_requests(client, server, log_path)


if __name__ == "__main__":
    main(*sys.argv[1:])

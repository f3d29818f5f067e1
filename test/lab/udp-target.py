"""A UDP target that reads and sets the TOS byte, which Node's sockets cannot. See targets.ts."""
import json
import socket
import struct
import sys
import threading
import time

UDP_SEGMENT = 103
SO_RCVBUFFORCE = 33
KEPT_PACKETS = 20_000
LONGEST_FLOOD_SECONDS = 120


class Target:
    def __init__(self):
        self.packets = []
        self.count = 0
        self.floods = 0

    def bind(self, address, port, echo):
        ipv6 = ":" in address
        self.echo = echo
        self.socket = socket.socket(socket.AF_INET6 if ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        self.tos_option = (socket.IPPROTO_IPV6, socket.IPV6_TCLASS) if ipv6 else (socket.IPPROTO_IP, socket.IP_TOS)
        self.socket.setsockopt(self.tos_option[0], socket.IPV6_RECVTCLASS if ipv6 else socket.IP_RECVTOS, 1)
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        except PermissionError:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        self.socket.bind((address, port))
        threading.Thread(target=self._receive, daemon=True).start()
        return self.socket.getsockname()[1]

    def _receive(self):
        while True:
            data, control, _, sender = self.socket.recvmsg(65536, 64)
            tos = int.from_bytes(control[0][2], sys.byteorder) if control else 0
            self.count += 1
            if len(self.packets) < KEPT_PACKETS:
                self.packets.append({"from": {"address": sender[0], "port": sender[1]}, "tos": tos, "data": data.hex()})
            if self.echo:
                self._send(data, tos, sender)

    def _send(self, data, tos, to, segment=0):
        control = [(*self.tos_option, struct.pack("i", tos))]
        if segment:
            control.append((socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", segment)))
        self.socket.sendmsg([data], control, 0, to)

    def drain(self):
        taken = len(self.packets)
        packets = self.packets[:taken]
        del self.packets[:taken]
        return packets

    def total(self):
        return self.count

    def send(self, to, packets):
        for packet in packets:
            data = bytes.fromhex(packet["data"])
            self._send(data, packet.get("tos", 0), (to["address"], to["port"]), packet.get("segment", 0))

    def flood(self, to, mbit, size=1100, seconds=30, tos=0, burst=8):
        generation = self.floods

        def run():
            start = due = time.monotonic()
            while generation == self.floods and due - start < min(seconds, LONGEST_FLOOD_SECONDS):
                self._send(bytes(size * burst), tos, (to["address"], to["port"]), size if burst > 1 else 0)
                # After a stall, catch up by a little only: a large burst would be a different test.
                due = max(due + size * burst * 8 / (mbit * 1e6), time.monotonic() - 0.05)
                time.sleep(max(0, due - time.monotonic()))

        threading.Thread(target=run, daemon=True).start()

    def stop_floods(self):
        self.floods += 1


target = Target()
for line in sys.stdin:
    arguments = json.loads(line)
    reply = {"id": arguments.pop("id")}
    try:
        reply["result"] = getattr(target, arguments.pop("op"))(**arguments)
    except OSError as error:
        reply["error"] = str(error)
    print(json.dumps(reply), flush=True)

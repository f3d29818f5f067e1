"""aioquic's HTTP/3 client. Its driver is ../scripted-client.ts."""
import asyncio

from aioquic.asyncio import QuicConnectionProtocol
from aioquic.buffer import encode_uint_var
from aioquic.h3.connection import H3Connection
from aioquic.h3.events import DatagramReceived, DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, StopSendingReceived, StreamReset

from script import decode_fields, encode_fields, serve


class Connection(QuicConnectionProtocol):
    def __init__(self, quic, emit):
        super().__init__(quic)
        self.quic = quic
        self.emit = emit
        # aioquic sends H3_DATAGRAM only as part of WebTransport.
        self.http = H3Connection(quic, enable_webtransport=True)
        self.reported_settings = False

    def quic_event_received(self, event):
        if isinstance(event, StreamReset):
            self.emit("reset", stream=event.stream_id, code=event.error_code)
        elif isinstance(event, StopSendingReceived):
            self.emit("stop", stream=event.stream_id, code=event.error_code)
        elif isinstance(event, ConnectionTerminated):
            self.emit("closed", code=event.error_code, reason=event.reason_phrase)
        for http in self.http.handle_event(event):
            if isinstance(http, HeadersReceived):
                self.emit("headers", stream=http.stream_id, headers=decode_fields(http.headers))
            elif isinstance(http, DataReceived):
                self.emit("data", stream=http.stream_id, data=http.data.hex())
            elif isinstance(http, DatagramReceived):
                self.emit("datagram", data=(encode_uint_var(http.stream_id // 4) + http.data).hex())
            if getattr(http, "stream_ended", False):
                self.emit("end", stream=http.stream_id)
        if self.http.received_settings and not self.reported_settings:
            self.reported_settings = True
            self.emit("settings", settings=self.http.received_settings)

    async def op_open(self, headers):
        stream = self.quic.get_next_available_stream_id()
        self.http.send_headers(stream, encode_fields(headers))
        self.transmit()
        return stream

    async def op_data(self, stream, data, repeat=1):
        self.http.send_data(stream, bytes.fromhex(data) * repeat, end_stream=False)
        self.transmit()

    async def op_datagrams(self, datagrams, repeat=1):
        for datagram in datagrams * repeat:
            self.quic.send_datagram_frame(bytes.fromhex(datagram))
        self.transmit()

    async def op_end(self, stream):
        self.http.send_data(stream, b"", end_stream=True)
        self.transmit()

    async def op_reset(self, stream, code):
        self.quic.reset_stream(stream, code)
        self.transmit()

    async def op_close(self, code):
        self.close(error_code=code)


async def connect(emit, address, port, caFile, packetSize, serverName=None, **_):
    configuration = QuicConfiguration(
        alpn_protocols=["h3"],
        cafile=caFile,
        server_name=serverName or address,
        max_datagram_frame_size=65535,
        max_datagram_size=packetSize,
    )
    remote, local = ((address, port, 0, 0), "::") if ":" in address else ((address, port), "0.0.0.0")
    _, connection = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: Connection(QuicConnection(configuration=configuration), emit), local_addr=(local, 0)
    )
    connection.connect(remote)
    await connection.wait_connected()
    return connection


serve(connect)

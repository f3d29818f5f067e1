"""An HTTP/2 client on hyper's h2. Its driver is ../scripted-client.ts."""
import asyncio
import ssl
from collections import Counter

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.settings import SettingCodes

from script import decode_fields, encode_fields, serve

# Large, so that the link is the bottleneck and flow control is not.
WINDOW = 1 << 24


class Connection(asyncio.Protocol):
    def __init__(self, emit):
        self.emit = emit
        self.http = H2Connection(H2Configuration(validate_outbound_headers=False, normalize_outbound_headers=False))
        self.window_opened = asyncio.Event()
        self.stalled = set()
        self.counts = None

    def connection_made(self, transport):
        self.transport = transport
        self.http.initiate_connection()
        self.http.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: WINDOW})
        self.http.increment_flow_control_window(4 * WINDOW)
        self.flush()

    def connection_lost(self, error):
        self.emit("closed", reason=repr(error))

    def flush(self):
        self.transport.write(self.http.data_to_send())

    def data_received(self, data):
        for event in self.http.receive_data(data):
            self.report(event)
        self.flush()

    def report(self, event):
        match event:
            case events.RemoteSettingsChanged():
                self.emit("settings", settings={int(key): s.new_value for key, s in event.changed_settings.items()})
            case events.ResponseReceived():
                self.emit("headers", stream=event.stream_id, headers=decode_fields(event.headers))
            case events.DataReceived() if event.stream_id not in self.stalled:
                self.http.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
                if self.counts is None:
                    self.emit("data", stream=event.stream_id, data=event.data.hex())
                else:
                    self.counts[f"stream {event.stream_id}"] += len(event.data)
            case events.StreamEnded():
                self.emit("end", stream=event.stream_id)
            case events.StreamReset():
                self.emit("reset", stream=event.stream_id, code=event.error_code)
                self.window_opened.set()
            case events.WindowUpdated():
                self.window_opened.set()
            case events.UnknownFrameReceived():
                self.emit("frame", stream=event.frame.stream_id, type=event.frame.type, data=event.frame.body.hex())
            case events.ConnectionTerminated():
                self.emit("closed", code=event.error_code, reason=repr(event.additional_data))

    async def op_open(self, headers, stalled=False):
        stream = self.http.get_next_available_stream_id()
        if stalled:
            self.stalled.add(stream)
        self.http.send_headers(stream, encode_fields(headers))
        self.flush()
        return stream

    async def op_data(self, stream, data, repeat=1):
        rest = memoryview(bytes.fromhex(data) * repeat)
        while rest:
            room = min(self.http.local_flow_control_window(stream), self.http.max_outbound_frame_size)
            if room <= 0:
                self.window_opened.clear()
                await self.window_opened.wait()
                continue
            self.http.send_data(stream, bytes(rest[:room]))
            rest = rest[room:]
            self.flush()

    async def op_write(self, data, repeat=1, **_):
        """Whole frames that h2 does not know, between its own."""
        self.transport.write(bytes.fromhex(data) * repeat)

    async def op_end(self, stream):
        self.http.end_stream(stream)
        self.flush()

    async def op_reset(self, stream, code):
        self.http.reset_stream(stream, code)
        self.flush()

    async def op_tally(self):
        self.counts = self.counts or Counter()
        return self.counts

    async def op_close(self, **_):
        self.transport.close()


async def connect(emit, address, port, caFile, serverName=None, **_):
    security = ssl.create_default_context(cafile=caFile)
    security.set_alpn_protocols(["h2"])
    _, connection = await asyncio.get_running_loop().create_connection(
        lambda: Connection(emit), address, port, ssl=security, server_hostname=serverName or address
    )
    return connection


serve(connect)

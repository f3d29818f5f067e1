//! The numbers in the tables that the addon shares with JavaScript. boundary.ts is generated from them.

use napi_derive::napi;

/// Exports an enum whose variants count from 0, and lists them in that order as `ALL`.
macro_rules! listed {
    ($(#[$($outer:tt)*])* pub enum $name:ident { $($(#[$($inner:tt)*])* $variant:ident,)* }) => {
        $(#[$($outer)*])*
        #[derive(Clone, Copy)]
        pub enum $name { $($(#[$($inner)*])* $variant,)* }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
        }
    };
}

/// A row of the table of events. `Start` and `End` bound the event's bytes in the arena.
#[napi]
pub enum EventColumn {
    Kind,
    Id,
    A,
    Start,
    End,
    Width,
}

/// What the addon reports. The id is that of a QUIC connection, unless the event says otherwise.
#[napi]
#[derive(Clone, Copy)]
pub enum Event {
    /// One packet of a source. `a` is its sender << 8 | its traffic class.
    Packet,
    /// Packets of one size from a connected socket, back to back. `a` is that size << 8 | their traffic class.
    Run,
    /// A source has failed. `a` is the errno, and the bytes are its description.
    SocketError,
    /// The handshake is complete. `a` is the source id of the connection's socket.
    Connected,
    /// A handshake of the listener with this source id has failed.
    /// `a` is a `CloseCause`; the bytes are the client's address and
    /// port and a description, with a space after each of the first two.
    HandshakeFailed,
    /// `a` is a `CloseCause`, and the bytes are its description.
    Closed,
    /// In place of `Closed`, when the peer's application closed it. `a` is its code, and the bytes are its reason.
    ClosedByPeer,
    Datagram,
    /// `a` is the stream, here and in the other events of a stream.
    StreamData,
    StreamEnd,
    /// RESET_STREAM. The column `Start` has its error code.
    StreamReset,
    /// STOP_SENDING. The column `Start` has its error code.
    StreamStopped,
    /// Flow control has refused a write. The addon holds the bytes until `StreamWritable`.
    StreamBlocked,
    StreamWritable,
    /// The peer allows more streams.
    StreamsAvailable,
    /// The connection has the credit that `LinkColumn.Awaited` asked for.
    Credit,
    /// The id is a `Count`, and `a` is what to add to it.
    Count,
}

/// A row of the table of commands. `Start` and `End` bound the command's bytes in the arena.
#[napi]
pub enum CommandColumn {
    Kind,
    Id,
    A,
    B,
    Start,
    End,
    Width,
}

listed! {
    /// What JavaScript asks for. The id is that of a QUIC connection, unless the command says otherwise.
    #[napi(js_name = "Command")]
    pub enum CommandKind {
        /// Sends a packet from a source. `a` is its traffic class; on a bound socket, `b` is the sender to answer.
        Send,
        /// Makes a packet arrive at the TUN queue of worker `a`.
        HandOff,
        /// Closes a source, after the other commands of the batch.
        CloseSource,
        /// Payloads of one size, each sent after the same head. That is at `a`; `b` is count << 8 | its length.
        Datagram,
        /// `a` is the stream, here and in the other commands for a stream.
        StreamWrite,
        StreamFinish,
        /// RESET_STREAM with the error code `b`.
        StreamReset,
        /// STOP_SENDING with the error code `b`.
        StreamStop,
        /// Stops reading the stream if `b` is 1, and resumes if it is 0.
        StreamPause,
        /// `b` is the application's error code, and the bytes are the reason phrase.
        CloseConnection,
        /// `a` is the connection's receive window, and `b` the most stream bytes to leave unacknowledged.
        SetWindows,
        /// Makes congestion control search for its share again, from its present window.
        SlowStart,
    }
}

/// A QUIC connection's row in the table of links, by its id.
#[napi]
pub enum LinkColumn {
    /// The bytes that the most urgent traffic may hand to the connection now.
    Credit,
    /// The bytes that are in flight, or wait in the connection to be sent.
    Outstanding,
    /// JavaScript writes here how many may be outstanding while traffic yields.
    YieldingWindow,
    /// The largest QUIC datagram, or 0 if the peer takes none.
    MaxDatagram,
    /// JavaScript writes an `Awaited` here, and the addon clears it when it reports `Event.Credit`.
    Awaited,
    /// Changes at the end of each round trip, which the next columns describe. Times are in microseconds.
    Round,
    RoundLength,
    RoundBytes,
    RoundLeastRtt,
    /// The least round trip that this path has had.
    BaseRtt,
    Width,
}

#[napi]
pub enum Awaited {
    Nothing,
    Credit,
    YieldingCredit,
}

/// The places in the array that `tcpState` fills. Sizes are in bytes, and times in microseconds.
#[napi]
pub enum TcpColumn {
    Unsent,
    Unacked,
    CongestionWindow,
    Rtt,
    MinRtt,
    /// Since the connection began.
    Acked,
    RttDeviation,
    PathMtu,
    /// Segments with data since the connection began, and those of them that were sent again.
    Sent,
    Retransmitted,
    /// The peer's segments that came while an earlier one was missing.
    OutOfOrder,
    /// 1 while data waits for the peer's receive window.
    PeerIsFull,
    /// Unsent or unacknowledged, exactly. `Unacked` counts a small segment as a full one.
    Outstanding,
    Width,
}

/// The places in the array that `socketMemory` fills, in bytes.
#[napi]
pub enum SocketColumn {
    Unread,
    ReceiveBuffer,
    /// Unsent or unacknowledged.
    Queued,
    SendBuffer,
    Width,
}

/// Why a QUIC connection has closed.
#[napi]
#[derive(Clone, Copy)]
pub enum CloseCause {
    Clean,
    Unreachable,
    /// A stateless reset: the peer no longer knows the connection.
    Reset,
    Certificate,
    Protocol,
    Internal,
}

listed! {
    /// What the addon drops or refuses by itself, reported so that JavaScript can count it.
    #[napi]
    pub enum Count {
        SendTooLarge,
        SendFailed,
        QuicSendFailed,
        DatagramTooLarge,
        HandOffFull,
        Retry,
        HandshakeRefused,
        HandshakeTimeout,
        OffloadFallback,
        Panic,
        HeldBytes,
        WaitingPackets,
    }
}

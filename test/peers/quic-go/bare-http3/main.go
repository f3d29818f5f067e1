// An HTTP/3 client that enforces nothing, so that a test can send any frame in any order.
// Its driver is ../../scripted-client.ts.
package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/quic-go/qpack"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"

	"peers/script"
)

type call struct {
	Conn, Port, Repeat, IdleMs, KeepAliveMs              int
	Stream                                               quic.StreamID
	Code                                                 uint64
	PacketSize                                           uint16
	Address, LocalAddress, CaFile, ServerName, Cert, Key string
	Headers                                              [][2]string
	Data                                                 script.Hex
	Datagrams                                            []script.Hex
	KeyExchanges                                         []tls.CurveID
	NoDatagrams, NoMtuDiscovery, Stalled                 bool
}

type sender interface {
	Write([]byte) (int, error)
	Close() error
	CancelWrite(quic.StreamErrorCode)
	StreamID() quic.StreamID
}

var connections sync.Map

func main() { script.Serve(handle) }

func handle(op string, args call) (any, error) {
	if op == "connect" {
		return nil, connect(args)
	}
	found, _ := connections.Load(args.Conn)
	c := found.(*connection)
	switch op {
	case "open":
		return c.open(args)
	case "open_uni":
		stream, err := c.OpenUniStream()
		if err != nil {
			return nil, err
		}
		c.streams.Store(stream.StreamID(), stream)
		return stream.StreamID(), nil
	case "datagrams":
		for range max(args.Repeat, 1) {
			for _, datagram := range args.Datagrams {
				if err := c.SendDatagram(datagram); err != nil {
					return nil, err
				}
			}
		}
		return nil, nil
	case "abandon":
		for range args.Repeat {
			stream, err := c.OpenStreamSync(c.Context())
			if err != nil {
				return nil, err
			}
			stream.CancelWrite(quic.StreamErrorCode(args.Code))
			stream.CancelRead(quic.StreamErrorCode(args.Code))
		}
		return nil, nil
	case "tally":
		return c.tally(), nil
	case "migrate":
		return nil, c.migrate(args.LocalAddress)
	case "close":
		return nil, c.CloseWithError(quic.ApplicationErrorCode(args.Code), "")
	}
	found, _ = c.streams.Load(args.Stream)
	return nil, onStream(op, found.(sender), args)
}

func onStream(op string, stream sender, args call) (err error) {
	switch op {
	case "write":
		_, err = stream.Write(bytes.Repeat(args.Data, max(args.Repeat, 1)))
	case "data":
		_, err = stream.Write(bytes.Repeat(frame(dataFrame, args.Data), max(args.Repeat, 1)))
	case "end":
		err = stream.Close()
	case "reset":
		stream.CancelWrite(quic.StreamErrorCode(args.Code))
	case "stop":
		stream.(*quic.Stream).CancelRead(quic.StreamErrorCode(args.Code))
	default:
		err = fmt.Errorf("no operation %q", op)
	}
	return err
}

func frame(kind uint64, payload []byte) []byte {
	return append(quicvarint.Append(quicvarint.Append(nil, kind), uint64(len(payload))), payload...)
}

func newTransport(localAddress string) (*quic.Transport, error) {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(localAddress)})
	return &quic.Transport{Conn: socket}, err
}

func connect(args call) error {
	security, err := script.Trusting(args.CaFile)
	if err != nil {
		return err
	}
	security.ServerName = args.ServerName
	security.CurvePreferences = args.KeyExchanges
	if args.Cert != "" {
		pair, err := tls.X509KeyPair([]byte(args.Cert), []byte(args.Key))
		if err != nil {
			return err
		}
		security.Certificates = []tls.Certificate{pair}
	}
	transport, err := newTransport(args.LocalAddress)
	if err != nil {
		return err
	}
	remote := net.UDPAddrFromAddrPort(netip.AddrPortFrom(netip.MustParseAddr(args.Address), uint16(args.Port)))
	conn, err := transport.Dial(context.Background(), remote, security, &quic.Config{
		EnableDatagrams:         !args.NoDatagrams,
		InitialPacketSize:       args.PacketSize,
		DisablePathMTUDiscovery: args.NoMtuDiscovery,
		HandshakeIdleTimeout:    20 * time.Second,
		MaxIdleTimeout:          time.Duration(args.IdleMs) * time.Millisecond,
		KeepAlivePeriod:         time.Duration(args.KeepAliveMs) * time.Millisecond,
	})
	if err != nil {
		return err
	}
	c := &connection{Conn: conn, id: args.Conn}
	connections.Store(args.Conn, c)
	go c.readUniStreams()
	go c.readDatagrams()
	go c.reportClose()
	return nil
}

// open starts a request stream, and sends HEADERS on it if there are any.
func (c *connection) open(args call) (quic.StreamID, error) {
	wait, cancel := context.WithTimeout(c.Context(), 20*time.Second)
	defer cancel()
	stream, err := c.OpenStreamSync(wait)
	if err != nil {
		return 0, err
	}
	c.streams.Store(stream.StreamID(), stream)
	go c.readFrames(stream.StreamID(), stream, args.Stalled)
	go c.reportStop(stream)
	if args.Headers != nil {
		var section bytes.Buffer
		encoder := qpack.NewEncoder(&section)
		for _, field := range args.Headers {
			encoder.WriteField(qpack.HeaderField{Name: field[0], Value: field[1]})
		}
		// A write fails when the server has already refused the request, which the events tell.
		stream.Write(append(frame(headersFrame, section.Bytes()), args.Data...))
	}
	return stream.StreamID(), nil
}

func (c *connection) migrate(localAddress string) error {
	transport, err := newTransport(localAddress)
	if err != nil {
		return err
	}
	path, err := c.AddPath(transport)
	if err != nil {
		return err
	}
	wait, cancel := context.WithTimeout(c.Context(), 20*time.Second)
	defer cancel()
	if err := path.Probe(wait); err != nil {
		return err
	}
	return path.Switch()
}

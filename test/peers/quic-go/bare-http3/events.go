package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"sync"

	"github.com/quic-go/qpack"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"

	"peers/script"
)

const (
	controlStream = 0x00
	dataFrame     = 0x00
	headersFrame  = 0x01
	settingsFrame = 0x04
)

type connection struct {
	*quic.Conn
	id      int
	streams sync.Map

	countsLock sync.Mutex
	counts     map[string]int // nil until the first tally
}

func (c *connection) emit(event string, fields script.Object) {
	fields["event"], fields["conn"] = event, c.id
	script.Emit(fields)
}

// tally gives the bytes received so far. From its first call on they are counted, and not reported.
func (c *connection) tally() map[string]int {
	c.countsLock.Lock()
	defer c.countsLock.Unlock()
	if c.counts == nil {
		c.counts = map[string]int{}
	}
	return maps.Clone(c.counts)
}

func (c *connection) counted(key string, length int) bool {
	c.countsLock.Lock()
	defer c.countsLock.Unlock()
	if c.counts != nil {
		c.counts[key] += length
	}
	return c.counts != nil
}

func (c *connection) readDatagrams() {
	for {
		data, err := c.ReceiveDatagram(context.Background())
		if err != nil {
			return
		}
		flow, length, _ := quicvarint.Parse(data)
		contextID, _, _ := quicvarint.Parse(data[length:])
		if !c.counted(fmt.Sprintf("datagram %d/%d", flow, contextID), len(data)) {
			c.emit("datagram", script.Object{"data": script.Hex(data)})
		}
	}
}

func (c *connection) readUniStreams() {
	for {
		stream, err := c.AcceptUniStream(context.Background())
		if err != nil {
			return
		}
		go func() {
			if kind, err := quicvarint.Read(quicvarint.NewReader(stream)); err == nil && kind == controlStream {
				c.readFrames(stream.StreamID(), stream, false)
			} else {
				io.Copy(io.Discard, stream)
			}
		}()
	}
}

// readFrames reports a stream's frames and how it ends. A stalled stream is not read past its HEADERS.
func (c *connection) readFrames(id quic.StreamID, stream io.Reader, stalled bool) {
	reader := bufio.NewReaderSize(stream, 512)
	for {
		kind, payload, err := readFrame(reader)
		if reset, ok := errors.AsType[*quic.StreamError](err); ok && reset.Remote {
			c.emit("reset", script.Object{"stream": id, "code": reset.ErrorCode})
		} else if err == io.EOF {
			c.emit("end", script.Object{"stream": id})
		}
		if err != nil {
			return
		}
		switch kind {
		case dataFrame:
			if !c.counted(fmt.Sprintf("stream %d", id), len(payload)) {
				c.emit("data", script.Object{"stream": id, "data": script.Hex(payload)})
			}
		case headersFrame:
			c.emit("headers", script.Object{"stream": id, "headers": decodeFields(payload)})
			if stalled {
				return
			}
		case settingsFrame:
			c.emit("settings", script.Object{"settings": decodeSettings(payload)})
		default:
			c.emit("frame", script.Object{"stream": id, "type": kind, "data": script.Hex(payload)})
		}
	}
}

func readFrame(reader *bufio.Reader) (uint64, []byte, error) {
	kind, err := quicvarint.Read(reader)
	if err != nil {
		return 0, nil, err
	}
	length, err := quicvarint.Read(reader)
	if err != nil {
		return 0, nil, err
	}
	payload := make([]byte, length)
	_, err = io.ReadFull(reader, payload)
	return kind, payload, err
}

func decodeFields(section []byte) (fields [][2]string) {
	next := qpack.NewDecoder().Decode(section)
	for {
		field, err := next()
		if err == io.EOF {
			return fields
		} else if err != nil {
			panic(err)
		}
		fields = append(fields, [2]string{field.Name, field.Value})
	}
}

func decodeSettings(payload []byte) map[uint64]uint64 {
	settings := map[uint64]uint64{}
	for len(payload) > 0 {
		key, keyLength, _ := quicvarint.Parse(payload)
		value, valueLength, err := quicvarint.Parse(payload[keyLength:])
		if err != nil {
			panic(err)
		}
		settings[key], payload = value, payload[keyLength+valueLength:]
	}
	return settings
}

func (c *connection) reportStop(stream *quic.Stream) {
	<-stream.Context().Done()
	if stop, ok := errors.AsType[*quic.StreamError](context.Cause(stream.Context())); ok && stop.Remote {
		c.emit("stop", script.Object{"stream": stream.StreamID(), "code": stop.ErrorCode})
	}
}

func (c *connection) reportClose() {
	<-c.Context().Done()
	cause := context.Cause(c.Context())
	closed := script.Object{"reason": cause.Error()}
	if application, ok := errors.AsType[*quic.ApplicationError](cause); ok {
		closed["code"] = application.ErrorCode
	}
	c.emit("closed", closed)
}

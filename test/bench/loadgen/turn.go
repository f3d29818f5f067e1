package main

// A TURN client (RFC 8656), for a relay that costs no encryption. The server asks for no credentials.

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

const (
	allocate, channelBind                          = 0x0003, 0x0009
	success                                        = 0x0100
	channelNumber, peerAddress, requestedTransport = 0x000c, 0x0012, 0x0019
	magicCookie                                    = 0x2112a442
	channel                                        = 0x4000
	protocolUDP                                    = 17
)

// One allocation with one channel.
type turnConnection struct{ net.Conn }

func dialTURN(proxy proxyOptions) (*turnConnection, error) {
	socket, err := net.Dial("udp4", proxy.Address)
	if err != nil {
		return nil, err
	}
	c := &turnConnection{socket}
	return c, c.request(allocate, attribute(requestedTransport, protocolUDP<<24))
}

func attribute(kind uint16, words ...uint32) []byte {
	out := binary.BigEndian.AppendUint32(nil, uint32(kind)<<16|uint32(4*len(words)))
	for _, word := range words {
		out = binary.BigEndian.AppendUint32(out, word)
	}
	return out
}

func (c *turnConnection) request(method uint16, attributes []byte) error {
	message := binary.BigEndian.AppendUint32(nil, uint32(method)<<16|uint32(len(attributes)))
	message = append(binary.BigEndian.AppendUint32(message, magicCookie), rand.Text()[:12]...)
	if _, err := c.Write(append(message, attributes...)); err != nil {
		return err
	}
	c.SetReadDeadline(time.Now().Add(openTimeout))
	defer c.SetReadDeadline(time.Time{})
	answer := make([]byte, 1500)
	n, err := c.Read(answer)
	if err == nil && binary.BigEndian.Uint16(answer) != method|success {
		err = fmt.Errorf("the TURN server answered %q", answer[:n])
	}
	return err
}

func (c *turnConnection) openUDP(target netip.AddrPort, _ string, receive func([]byte)) (sender, error) {
	const familyIPv4 = 1 << 16
	address := binary.BigEndian.Uint32(target.Addr().Unmap().AsSlice()) ^ magicCookie
	peer := attribute(peerAddress, familyIPv4|uint32(target.Port()^magicCookie>>16), address)
	if err := c.request(channelBind, append(attribute(channelNumber, channel<<16), peer...)); err != nil {
		return nil, err
	}
	go func() {
		for packet := make([]byte, 1500); ; {
			n, err := c.Read(packet)
			if err != nil {
				return
			}
			receive(packet[4:n])
		}
	}()
	var message []byte
	return func(burst []byte, size int) error {
		for packet := range slices.Chunk(burst, size) {
			message = append(binary.BigEndian.AppendUint32(message[:0], channel<<16|uint32(size)), packet...)
			if _, err := c.Write(message); err != nil {
				return err
			}
		}
		return nil
	}, nil
}

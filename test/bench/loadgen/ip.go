package main

// UDP inside an IP tunnel: CONNECT-IP, or WireGuard. Each connection is one VPN client with one flow.

import (
	"bufio"
	"crypto/ecdh"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"

	"github.com/quic-go/quic-go/quicvarint"
	"golang.zx2c4.com/wireguard/conn"
	"golang.zx2c4.com/wireguard/device"
	"golang.zx2c4.com/wireguard/tun/tuntest"
)

const (
	ipAndUDPHeaders = 28
	sourcePort      = 5004
	addressAssign   = 1
)

// encapsulate makes a sender of UDP payloads out of one of IP packets. UDP over IPv4 needs no checksum.
func encapsulate(source netip.Addr, target netip.AddrPort, send func([]byte) error) sender {
	return func(burst []byte, size int) error {
		for payload := range slices.Chunk(burst, size) {
			length := ipAndUDPHeaders + size
			packet := append(make([]byte, 0, length), 0x45, 0, byte(length>>8), byte(length), 0, 0, 0x40, 0, 64, protocolUDP, 0, 0)
			packet = append(append(packet, source.AsSlice()...), target.Addr().Unmap().AsSlice()...)
			var sum uint32
			for word := range slices.Chunk(packet, 2) {
				sum += uint32(binary.BigEndian.Uint16(word))
			}
			sum = sum>>16 + sum&0xffff
			binary.BigEndian.PutUint16(packet[10:], ^uint16(sum+sum>>16))
			packet = binary.BigEndian.AppendUint64(packet, sourcePort<<48|uint64(target.Port())<<32|uint64(8+size)<<16)
			if err := send(append(packet, payload...)); err != nil {
				return err
			}
		}
		return nil
	}
}

func decapsulate(receive func([]byte)) func([]byte) {
	return func(packet []byte) {
		if packet[0] == 0x45 && packet[9] == protocolUDP {
			receive(packet[ipAndUDPHeaders:])
		}
	}
}

type connectIPConnection struct{ *http3Connection }

func (c connectIPConnection) openUDP(target netip.AddrPort, _ string, receive func([]byte)) (sender, error) {
	stream, err := c.request(":method", "CONNECT", ":protocol", "connect-ip", ":scheme", "https",
		":authority", c.proxy.Address, ":path", "/.well-known/masque/ip/*/*/", "capsule-protocol", "?1")
	if err != nil {
		return nil, err
	}
	// The type and length, request ID 0, the IP version, the address and its prefix length.
	var assigned [9]byte
	if _, err := io.ReadFull(stream, assigned[:]); err != nil || assigned[0] != addressAssign || assigned[3] != 4 {
		return nil, fmt.Errorf("the proxy assigned no IPv4 address: %x, %v", assigned, err)
	}
	quarter := uint64(stream.StreamID() / 4)
	c.Lock()
	c.receivers[quarter] = decapsulate(receive)
	c.Unlock()
	head := slices.Clip(append(quicvarint.Append(nil, quarter), 0))
	send := func(packet []byte) error { return c.conn.SendDatagram(append(head, packet...)) }
	return encapsulate(netip.AddrFrom4([4]byte(assigned[4:])), target, send), nil
}

type wireGuardConnection struct {
	*device.Device
	tun     *tuntest.ChannelTUN
	address netip.Addr
}

var wireGuardPeers atomic.Uint32

// dialWireGuard makes itself a peer of the server, through that one's control socket.
func dialWireGuard(proxy proxyOptions) (*wireGuardConnection, error) {
	// The server is 10.78.0.1, and its first peer is the client host's own.
	address := netip.AddrFrom4([4]byte{10, 78, 0, byte(2 + wireGuardPeers.Add(1))})
	secret := sha256.Sum256(address.AsSlice())
	key, err := ecdh.X25519().NewPrivateKey(secret[:])
	if err != nil {
		return nil, err
	}
	control, err := net.Dial("unix", proxy.WireGuard.ControlSocket)
	if err != nil {
		return nil, err
	}
	defer control.Close()
	fmt.Fprintf(control, "set=1\npublic_key=%x\nallowed_ip=%s/32\n\n", key.PublicKey().Bytes(), address)
	if answer, err := bufio.NewReader(control).ReadString('\n'); answer != "errno=0\n" {
		return nil, fmt.Errorf("WireGuard refused a peer: %q, %v", answer, err)
	}
	tun := tuntest.NewChannelTUN()
	c := &wireGuardConnection{device.NewDevice(tun.TUN(), conn.NewDefaultBind(), device.NewLogger(device.LogLevelSilent, "")), tun, address}
	settings := "private_key=%x\npublic_key=%s\nendpoint=%s\nallowed_ip=0.0.0.0/0\n"
	if err := c.IpcSet(fmt.Sprintf(settings, secret, proxy.WireGuard.PublicKey, proxy.Address)); err != nil {
		return nil, err
	}
	return c, c.Up()
}

func (c *wireGuardConnection) openUDP(target netip.AddrPort, _ string, receive func([]byte)) (sender, error) {
	go func() {
		for each := decapsulate(receive); ; {
			each(<-c.tun.Inbound)
		}
	}()
	return encapsulate(c.address, target, func(packet []byte) error { c.tun.Outbound <- packet; return nil }), nil
}

func (c *wireGuardConnection) Close() error {
	c.Device.Close()
	return nil
}

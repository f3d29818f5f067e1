package main

// The versions of HTTP that run on TCP.

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"

	"github.com/quic-go/quic-go/quicvarint"
	"golang.org/x/net/http2"
)

const capsuleDatagram = 0

type duplex struct {
	io.Reader
	io.Writer
}

func dialTLS(proxy proxyOptions, protocol string) (*tls.Conn, error) {
	return tls.DialWithDialer(&net.Dialer{Timeout: openTimeout}, "tcp", proxy.Address, tlsConfig(protocol))
}

type http2Connection struct {
	*http2.ClientConn
	proxy proxyOptions
}

func dialHTTP2(proxy proxyOptions) (*http2Connection, error) {
	socket, err := dialTLS(proxy, "h2")
	if err != nil {
		return nil, err
	}
	conn, err := (&http2.Transport{DisableCompression: true, ReadIdleTimeout: openTimeout}).NewClientConn(socket)
	return &http2Connection{conn, proxy}, err
}

func (c *http2Connection) request(to *url.URL, header http.Header) (io.ReadWriter, error) {
	body, upload := io.Pipe()
	header.Set("Proxy-Authorization", "Bearer "+c.proxy.Token)
	response, err := c.RoundTrip(&http.Request{Method: http.MethodConnect, URL: to, Header: header, Body: body})
	if err != nil {
		return nil, err
	}
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("the proxy answered %s", response.Status)
	}
	return duplex{response.Body, upload}, nil
}

func (c *http2Connection) openTCP(target string) (io.ReadWriter, error) {
	return c.request(&url.URL{Scheme: "https", Host: target}, http.Header{})
}

func (c *http2Connection) openUDP(target netip.AddrPort, priority string, receive func([]byte)) (sender, error) {
	header := http.Header{":protocol": {"connect-udp"}, "Capsule-Protocol": {"?1"}}
	if priority != "" {
		header.Set("Priority", priority)
	}
	stream, err := c.request(&url.URL{Scheme: "https", Host: c.proxy.Address, Path: c.proxy.path(target)}, header)
	if err != nil {
		return nil, err
	}
	go readCapsules(bufio.NewReaderSize(stream, 1<<16), receive)

	var capsules []byte
	return func(burst []byte, size int) error {
		capsules = capsules[:0]
		for packet := range slices.Chunk(burst, size) {
			capsules = quicvarint.Append(append(capsules, capsuleDatagram), uint64(1+size))
			capsules = append(append(capsules, 0), packet...)
		}
		_, err := stream.Write(capsules)
		return err
	}, nil
}

func readCapsules(stream *bufio.Reader, receive func([]byte)) {
	for {
		kind, err := quicvarint.Read(stream)
		if err != nil {
			return
		}
		length, err := quicvarint.Read(stream)
		if err != nil {
			return
		}
		value, err := stream.Peek(int(length))
		if err != nil {
			return
		}
		if kind == capsuleDatagram {
			receive(value[1:]) // After context ID 0.
		}
		_, _ = stream.Discard(len(value))
	}
}

type http1Connection struct {
	*tls.Conn
	proxy proxyOptions
}

func (c *http1Connection) openTCP(target string) (io.ReadWriter, error) {
	fmt.Fprintf(c, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\nProxy-Authorization: Bearer %s\r\n\r\n", target, c.proxy.Token)
	reader := bufio.NewReader(c)
	response, err := http.ReadResponse(reader, &http.Request{Method: http.MethodConnect})
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("the proxy answered %s", response.Status)
	}
	return duplex{reader, c}, err
}

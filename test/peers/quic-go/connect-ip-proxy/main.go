// A CONNECT-IP proxy on connect-ip-go and a TUN, open to anyone. Its driver is ../../connect-ip-go.ts.
package main

import (
	"context"
	"crypto/tls"
	"flag"
	"fmt"
	"log"
	"net/http"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	connectip "github.com/quic-go/connect-ip-go"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/yosida95/uritemplate/v3"
	"golang.org/x/sys/unix"
)

var (
	listen   = flag.String("listen", "", "address and port")
	device   = flag.String("tun", "", "the TUN's name")
	certFile = flag.String("cert", "", "certificate file")
	keyFile  = flag.String("key", "", "key file")

	clients atomic.Uint32
	tunnels sync.Map // by assigned address
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	flag.Parse()
	var routes []connectip.IPRoute
	for i := 0; i < flag.NArg(); i += 2 {
		first, last := netip.MustParseAddr(flag.Arg(i)), netip.MustParseAddr(flag.Arg(i+1))
		routes = append(routes, connectip.IPRoute{StartIP: first, EndIP: last})
	}
	tun := openTun()
	go toClients(tun)

	template := uritemplate.MustNew("https://" + *listen + "/")
	server := http3.Server{
		Addr:            *listen,
		EnableDatagrams: true,
		QUICConfig:      &quic.Config{EnableDatagrams: true, InitialPacketSize: 1350},
		TLSConfig:       &tls.Config{Certificates: []tls.Certificate{must(tls.LoadX509KeyPair(*certFile, *keyFile))}},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			request, err := connectip.ParseProxyRequest(r, template)
			if err != nil {
				w.WriteHeader(err.(*connectip.ProxyRequestParseError).HTTPStatus)
			} else if tunnel, err := new(connectip.Proxy).Proxy(w, request); err == nil {
				serve(tunnel, routes, tun)
			}
		}),
	}
	log.Fatal(server.ListenAndServe())
}

func openTun() *os.File {
	fd := must(unix.Open("/dev/net/tun", unix.O_RDWR, 0))
	request := must(unix.NewIfreq(*device))
	request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	must(fd, unix.IoctlIfreq(fd, unix.TUNSETIFF, request))
	return os.NewFile(uintptr(fd), *device)
}

func serve(tunnel *connectip.Conn, routes []connectip.IPRoute, tun *os.File) {
	defer tunnel.Close()
	host := clients.Add(1) + 1
	ipv4 := netip.MustParsePrefix(fmt.Sprintf("10.99.0.%d/32", host))
	ipv6 := netip.MustParsePrefix(fmt.Sprintf("fd99::%x/128", host))
	tunnels.Store(ipv4.Addr(), tunnel)
	tunnels.Store(ipv6.Addr(), tunnel)
	tunnel.AssignAddresses([]netip.Prefix{ipv4, ipv6})
	tunnel.AdvertiseRoute(routes)
	go answerRequests(tunnel, ipv4, ipv6)
	packet := make([]byte, 65535)
	for {
		length, err := tunnel.ReadPacket(packet)
		if err != nil {
			return
		}
		tun.Write(packet[:length])
	}
}

// answerRequests gives a client the addresses that it has already, whichever it asks for.
func answerRequests(tunnel *connectip.Conn, ipv4, ipv6 netip.Prefix) {
	for {
		request, err := tunnel.ReceiveAddressRequest(context.Background())
		if err != nil {
			return
		}
		var answers []netip.Prefix
		for _, wanted := range request.Prefixes {
			if wanted.Addr().Is4() {
				answers = append(answers, ipv4)
			} else {
				answers = append(answers, ipv6)
			}
		}
		request.Respond(answers, nil)
	}
}

func toClients(tun *os.File) {
	packet := make([]byte, 65535)
	for {
		length := must(tun.Read(packet))
		destination := netip.AddrFrom4([4]byte(packet[16:20]))
		if packet[0]>>4 == 6 {
			destination = netip.AddrFrom16([16]byte(packet[24:40]))
		}
		if tunnel, ok := tunnels.Load(destination); ok {
			if tooBig, _ := tunnel.(*connectip.Conn).WritePacket(packet[:length]); tooBig != nil {
				tun.Write(tooBig)
			}
		}
	}
}

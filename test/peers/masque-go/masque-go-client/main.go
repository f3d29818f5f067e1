// masque-go's client, and an HTTP/3 origin for it to download from. Its driver is ../../masque-go.ts.
package main

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"flag"
	"io"
	"log"
	"net/http"
	"os"
	"time"

	"github.com/quic-go/masque-go"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/yosida95/uritemplate/v3"
)

var (
	template     = flag.String("template", "", "the proxy's URI template")
	caFile       = flag.String("ca", "", "the proxy's CA")
	token        = flag.String("token", "", "the bearer token")
	target       = flag.String("target", "", "host and port")
	originCaFile = flag.String("origin-ca", "", "the origin's CA")
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func main() {
	flag.Parse()
	var result map[string]any
	switch flag.Arg(0) {
	case "origin":
		files := http.FileServer(http.Dir(flag.Arg(3)))
		log.Fatal(http3.ListenAndServeQUIC(*target, flag.Arg(1), flag.Arg(2), files))
	case "echo":
		result = echo(dial(), flag.Arg(1))
	case "download":
		result = download(dial(), flag.Arg(1))
	}
	json.NewEncoder(os.Stdout).Encode(result)
}

func trusting(file string) *tls.Config {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(file)))
	return &tls.Config{RootCAs: roots, NextProtos: []string{http3.NextProtoH3}}
}

func dial() *masque.Conn {
	request := must(masque.NewRequest(context.Background(), uritemplate.MustNew(*template), *target))
	request.Header().Set("Proxy-Authorization", "Bearer "+*token)
	tunnel, _, err := (&masque.Transport{TLSClientConfig: trusting(*caFile)}).Dial(request)
	return must(tunnel, err)
}

func echo(tunnel *masque.Conn, text string) map[string]any {
	defer tunnel.Close()
	must(tunnel.WriteTo([]byte(text), nil))
	tunnel.SetReadDeadline(time.Now().Add(20 * time.Second))
	reply := make([]byte, 1500)
	length, remote, err := tunnel.ReadFrom(reply)
	return map[string]any{"reply": string(reply[:must(length, err)]), "remote": remote.String()}
}

func download(tunnel *masque.Conn, path string) map[string]any {
	defer tunnel.Close()
	security := trusting(*originCaFile)
	security.ServerName = "localhost"
	inner := must(quic.Dial(context.Background(), tunnel, tunnel.RemoteAddr(), security, &quic.Config{
		InitialPacketSize:    1200,
		HandshakeIdleTimeout: 20 * time.Second,
	}))
	client := http.Client{Transport: new(http3.Transport).NewClientConn(inner)}
	response := must(client.Get("https://localhost" + path))
	digest := sha256.New()
	bytes := must(io.Copy(digest, response.Body))
	return map[string]any{"bytes": bytes, "sha256": hex.EncodeToString(digest.Sum(nil))}
}

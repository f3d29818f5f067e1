// The one thing that the plugin needs of a kubelet: port-forward, over WebSocket and SPDY, by
// Kubernetes' own server code.
//
// Usage: port-forwarder CERT KEY PORT...
//
// It forwards only to those ports of 127.0.0.1, and prints the port that it listens on.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"slices"
	"time"

	"k8s.io/cri-streaming/pkg/streaming/portforward"
)

type openPorts []string

func (open openPorts) PortForward(_ context.Context, _, _ string, port int32, stream io.ReadWriteCloser) error {
	if !slices.Contains(open, fmt.Sprint(port)) {
		return fmt.Errorf("connection refused")
	}
	target, err := net.Dial("tcp", fmt.Sprintf("127.0.0.1:%d", port))
	if err != nil {
		return err
	}
	go func() {
		io.Copy(target, stream)
		target.Close()
	}()
	io.Copy(stream, target)
	return nil
}

func (open openPorts) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	options, err := portforward.NewV4Options(request)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	portforward.ServePortForward(w, request, open, "pod", "", options, time.Minute, time.Minute, portforward.SupportedProtocols)
}

func main() {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("listening on %d\n", listener.Addr().(*net.TCPAddr).Port)
	log.Fatal(http.ServeTLS(listener, openPorts(os.Args[3:]), os.Args[1], os.Args[2]))
}

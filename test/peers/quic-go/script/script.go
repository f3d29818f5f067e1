// Package script lets a test steer a program by JSON lines. The other end is test/lab/scripted.ts.
package script

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"os"
	"sync"
)

// Hex is bytes that travel as a hexadecimal string.
type Hex []byte

func (h Hex) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, h), nil }

func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

type Object = map[string]any

var (
	outputLock sync.Mutex
	output     = json.NewEncoder(os.Stdout)
)

func Emit(line Object) {
	outputLock.Lock()
	defer outputLock.Unlock()
	output.Encode(line)
}

// Serve answers calls until standard input ends. They run concurrently, since a write may block.
func Serve[Call any](handle func(op string, call Call) (any, error)) {
	input := json.NewDecoder(os.Stdin)
	for {
		var line json.RawMessage
		if input.Decode(&line) != nil {
			return
		}
		go func() {
			var head struct {
				ID int
				Op string
			}
			var call Call
			var result any
			json.Unmarshal(line, &head)
			err := json.Unmarshal(line, &call)
			if err == nil {
				result, err = handle(head.Op, call)
			}
			if err != nil {
				Emit(Object{"id": head.ID, "error": err.Error()})
			} else {
				Emit(Object{"id": head.ID, "result": result})
			}
		}()
	}
}

// Trusting makes an HTTP/3 client's TLS configuration that trusts one CA.
func Trusting(caFile string) (*tls.Config, error) {
	pem, err := os.ReadFile(caFile)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(pem)
	return &tls.Config{RootCAs: roots, NextProtos: []string{"h3"}}, err
}

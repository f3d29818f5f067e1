// Encodes field lines and decodes field sections with quic-go/qpack. All strings are in hexadecimal.
// The input is {"lines": [[[name, value], ...], ...], "sections": [...]}; the output swaps the two.
package main

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"io"
	"log"
	"os"

	"github.com/quic-go/qpack"
)

type batch struct {
	Lines    [][][2]string `json:"lines"`
	Sections []string      `json:"sections"`
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func unhex(text string) string {
	raw, err := hex.DecodeString(text)
	check(err)
	return string(raw)
}

func main() {
	var in, out batch
	check(json.NewDecoder(os.Stdin).Decode(&in))
	for _, lines := range in.Lines {
		var section bytes.Buffer
		encoder := qpack.NewEncoder(&section)
		for _, line := range lines {
			check(encoder.WriteField(qpack.HeaderField{Name: unhex(line[0]), Value: unhex(line[1])}))
		}
		out.Sections = append(out.Sections, hex.EncodeToString(section.Bytes()))
	}
	for _, section := range in.Sections {
		var lines [][2]string
		next := qpack.NewDecoder().Decode([]byte(unhex(section)))
		for field, err := next(); err != io.EOF; field, err = next() {
			check(err)
			lines = append(lines, [2]string{hex.EncodeToString([]byte(field.Name)), hex.EncodeToString([]byte(field.Value))})
		}
		out.Lines = append(out.Lines, lines)
	}
	check(json.NewEncoder(os.Stdout).Encode(out))
}

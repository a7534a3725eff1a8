// Package textfile reads small text files as editors on any system save them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"rmirror/internal/units"
)

// Line is a line that is neither blank nor a comment, without the spaces around it.
type Line struct {
	// Number counts from 1, as an editor does.
	Number int
	Text   string
}

// Read returns a file of at most limit bytes as Decode does. Its errors name the file.
func Read(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return "", err
	}
	if int64(len(raw)) > limit {
		return "", fmt.Errorf("%s is longer than the limit of %s", path, units.Size(limit))
	}
	text, err := Decode(raw)
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// tidy unifies line ends and spaces, and drops what cannot be seen. A byte-order mark
// may stand anywhere in files that were joined.
var tidy = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u00a0", " ", "\ufeff", "", "\u200b", "", "\x1a", "")

// Decode returns UTF-8, UTF-16 or UTF-32 as UTF-8, with "\n" for each line end. Bytes
// of any other encoding pass unchanged, as a path may consist of them.
func Decode(raw []byte) (string, error) {
	if wide := wideEncoding(raw); wide != nil {
		var err error
		if raw, err = wide.NewDecoder().Bytes(raw); err != nil {
			return "", err
		}
	}
	if bytes.IndexByte(raw, 0) >= 0 {
		return "", errors.New("it is not text, or mixes encodings; save it as UTF-8")
	}
	return tidy.Replace(string(raw)), nil
}

// wideEncoding goes by the byte-order mark, or else by the zero byte of a first
// character that is ASCII.
func wideEncoding(raw []byte) encoding.Encoding {
	starts := func(mark string) bool { return bytes.HasPrefix(raw, []byte(mark)) }
	switch {
	case len(raw) < 2:
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), raw[0] == 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// Lines splits decoded text, and leaves out blank lines and those that start with "#".
func Lines(text string) (lines []Line) {
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, Line{i + 1, line})
		}
	}
	return lines
}

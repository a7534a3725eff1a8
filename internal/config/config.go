// Package config reads a configuration file, which gives a flag on each line:
//
//	# A comment.
//	key-file = /etc/rmirror/key
//	nbd-insecure
package config

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"rmirror/internal/textfile"
)

const maxFileBytes = 64 << 10

// Setting is one line of a file.
type Setting struct {
	Path string
	Line int
	// Name is spelled as a flag is. Value is "" if the name stands alone.
	Name, Value string
	// malformed says what is wrong with the line, if anything is.
	malformed string
}

// Errorf returns an error that names the setting's line.
func (s Setting) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s, line %d: %w", s.Path, s.Line, fmt.Errorf(format, args...))
}

// File is the settings of a file, in its order.
type File []Setting

// Read reads a file. A bad line is an error only once Resolve comes to it.
func Read(path string) (File, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, fmt.Errorf("reading the configuration file: %w", err)
	}
	return parse(path, text), nil
}

var (
	// A colon separates only before a space, as an address may start with one.
	nameAndValue = regexp.MustCompile(`^(?:--)?(.*?)(\s*=|\s*:(?:\s|$)|\s|$)\s*(.*)$`)
	comment      = regexp.MustCompile(`(^|\s)[#;].*$`)
	closingQuote = map[rune]string{'"': `"`, '\'': `'`, '“': `”`, '‘': `’`}
)

func parse(path, text string) (file File) {
	for _, line := range textfile.Lines(text) {
		if strings.HasPrefix(line.Text, ";") {
			continue
		}
		parts := nameAndValue.FindStringSubmatch(line.Text)
		s := Setting{Path: path, Line: line.Number, Name: strings.ReplaceAll(strings.ToLower(parts[1]), "_", "-")}
		s.Value, s.malformed = unquote(parts[3])
		if s.Value == "" && strings.TrimSpace(parts[2]) != "" {
			s.malformed = cmp.Or(s.malformed, "is missing") // and must not pass for a switch that is on
		}
		file = append(file, s)
	}
	return file
}

// unquote takes the quotes and any comment off a value. There are no escapes.
func unquote(text string) (value, malformed string) {
	first, size := utf8.DecodeRuneInString(text)
	quote, quoted := closingQuote[first]
	if !quoted {
		return strings.TrimSpace(comment.ReplaceAllString(text, "")), ""
	}
	value, rest, closed := strings.Cut(text[size:], quote)
	switch {
	case !closed:
		return "", "lacks its closing quote"
	case strings.TrimSpace(comment.ReplaceAllString(rest, "")) != "":
		return "", "has text after its closing quote"
	}
	return value, ""
}

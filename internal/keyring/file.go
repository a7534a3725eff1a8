package keyring

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"rmirror/internal/block"
	"rmirror/internal/textfile"
	"rmirror/transport"
)

// A key file has one key on each line, which words may follow:
//
//	rmirror-key-1:HEX [name=NAME] [groups=PATTERN,...] [retired] [# comment]
//
// A line that a mail program has broken goes on in the next.
const (
	// MaxKeys bounds the keys in a file. A stranger's handshake is tried with each.
	MaxKeys      = 256
	maxFileBytes = 256 << 10

	retiredWord = "retired"
)

// Entry is a key, and what it is good for.
type Entry struct {
	Key transport.Key
	// Name is for people.
	Name string
	// Groups are the names that the key reaches, in which * stands for anything. A key
	// with none is the site's own, and reaches all.
	Groups []string
	// Retired keys open no link. They are kept for data that is stored under them.
	Retired bool
}

// Reaches reports whether the key may carry a group's link.
func (e Entry) Reaches(group string) bool {
	return !e.Retired && (e.Groups == nil || slices.ContainsFunc(e.Groups, func(pattern string) bool {
		matches, _ := path.Match(pattern, group) // ParseGroups lets no bad pattern in
		return matches
	}))
}

// Line returns the entry as a line of a key file, with the secret.
func (e Entry) Line() string {
	line := e.Key.Text()
	if e.Name != "" {
		line += " name=" + e.Name
	}
	if e.Groups != nil {
		line += " groups=" + strings.Join(e.Groups, ",")
	}
	if e.Retired {
		line += " " + retiredWord
	}
	return line + "\n"
}

// ParseGroups reads names of groups between commas, in which * stands for anything.
func ParseGroups(text string) (patterns []string, err error) {
	for pattern := range strings.SplitSeq(text, ",") {
		pattern = strings.TrimSpace(pattern)
		if block.CheckName(strings.ReplaceAll(pattern, "*", "x")) != nil {
			return nil, errors.New("groups are names between commas, in which * stands for anything, as in db,web-*")
		}
		patterns = append(patterns, pattern)
	}
	return patterns, nil
}

// File is a key file that has been read.
type File struct {
	Entries []Entry

	path      string
	text      string
	lastLines []int // of each entry
}

// ReadFile reads a key file that has at least one key in use. No error quotes the file.
func ReadFile(path string) (*File, error) {
	text, err := textfile.Read(path, maxFileBytes)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("reading the key file: %w; make one with rmirror keygen", err)
	}
	if err != nil {
		return nil, fmt.Errorf("reading the key file: %w", err)
	}
	f, err := parse(path, text)
	if err != nil {
		return nil, fmt.Errorf("%s is no key file: %w", path, err)
	}
	return f, nil
}

// passage is the text of one entry.
type passage struct {
	text        string
	first, last int
}

func parse(path, text string) (*File, error) {
	var passages []passage
	for _, line := range textfile.Lines(text) {
		words, _, _ := strings.Cut(line.Text, "#")
		if len(passages) == 0 || keyStart.MatchString(words) {
			passages = append(passages, passage{first: line.Number})
		}
		p := &passages[len(passages)-1]
		p.text, p.last = p.text+" "+words, line.Number
	}
	if len(passages) > MaxKeys {
		return nil, fmt.Errorf("it has more than the limit of %d keys", MaxKeys)
	}
	f := &File{path: path, text: text}
	for _, p := range passages {
		e, err := parseEntry(p.text)
		if i := slices.IndexFunc(f.Entries, func(other Entry) bool { return other.Key == e.Key }); err == nil && i >= 0 {
			err = fmt.Errorf("line %d has the same key; remove one of the two", passages[i].first)
		}
		if err != nil && p.first != p.last {
			return nil, fmt.Errorf("lines %d to %d: %w", p.first, p.last, err)
		} else if err != nil {
			return nil, fmt.Errorf("line %d: %w", p.first, err)
		}
		f.Entries, f.lastLines = append(f.Entries, e), append(f.lastLines, p.last)
	}
	if !slices.ContainsFunc(f.Entries, func(e Entry) bool { return !e.Retired }) {
		return nil, errors.New("it has no key in use; rmirror keygen makes one")
	}
	return f, nil
}

var (
	keyStart   = regexp.MustCompile(`(?i)^rmirror-key-`)
	keyText    = regexp.MustCompile(`(?i)^\s*rmirror-key-1\s*:((?:\s*[0-9a-f]){64})(?:\s|$)`)
	looseSigns = regexp.MustCompile(`\s*([=,])\s*`)
)

func parseEntry(text string) (e Entry, err error) {
	if strings.Count(strings.ToLower(text), transport.KeyPrefix) > 1 {
		return e, errors.New("there are two keys; put each on a line of its own")
	}
	var digits string
	if found := keyText.FindStringSubmatch(text); found != nil {
		digits, text = strings.Join(strings.Fields(found[1]), ""), text[len(found[0]):]
	}
	if e.Key, err = transport.ParseKey([]byte(transport.KeyPrefix + digits)); err != nil {
		return e, fmt.Errorf("%w; copy the file that rmirror keygen wrote", err)
	}
	for _, word := range strings.Fields(looseSigns.ReplaceAllString(text, "$1")) {
		switch name, value, _ := strings.Cut(word, "="); {
		case strings.EqualFold(word, retiredWord):
			e.Retired = true
		case strings.EqualFold(name, "name") && e.Name == "":
			if e.Name = value; block.CheckName(value) != nil {
				err = errors.New("name= takes up to 63 letters, digits and + _ . -")
			}
		case strings.EqualFold(name, "groups") && e.Groups == nil:
			e.Groups, err = ParseGroups(value)
		default:
			err = errors.New("only name=NAME, groups=LIST and retired may follow a key, each once")
		}
		if err != nil {
			return e, err
		}
	}
	return e, nil
}

package textfile

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func TestEveryWayOfSavingGivesTheSameLines(t *testing.T) {
	const text = "# a comment\n\n \tfirst = é\u00a0\n\ufeffsecond\u200b\n\x1a"
	want := []Line{{3, "first = é"}, {4, "second"}}
	for _, saved := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r", "\r\r\n"} {
			raw, _ := saved.NewEncoder().Bytes([]byte(strings.ReplaceAll(text, "\n", end)))
			if decoded, err := Decode(raw); err != nil || !slices.Equal(Lines(decoded), want) {
				t.Errorf("%v with %q reads as %q, %v", saved, end, decoded, err)
			}
		}
	}
}

func TestBytesOfAnOldEncodingPassUnchanged(t *testing.T) {
	if text, err := Decode([]byte("/srv/caf\xe9")); text != "/srv/caf\xe9" || err != nil {
		t.Errorf("%q, %v", text, err)
	}
}

func TestWhatIsNoSmallTextIsRefusedByName(t *testing.T) {
	for content, want := range map[string]string{"\x7fELF\x00\x00": "not text", strings.Repeat("x", 11): "limit of 10 B"} {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := Read(path, 10); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%q: %v", content, err)
		}
	}
}

package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"rmirror/internal/manual"
)

var flags = []manual.Flag{
	{Name: "key-file", Value: "FILE"}, {Name: "listen", Value: "ADDR"}, {Name: "threads", Value: "N"},
	{Name: "nbd", Value: "ADDR"}, {Name: "nbd-insecure"}, {Name: "http-host", Value: "NAME", Repeats: true},
}

// resolve returns a file's settings, or its error, with its folder called /etc.
func resolve(t *testing.T, content string) string {
	t.Helper()
	dir := t.TempDir()
	path := filepath.Join(dir, "conf")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := Read(path)
	if err == nil {
		file, err = file.Resolve(flags)
	}
	if err != nil {
		return strings.ReplaceAll(err.Error(), dir, "/etc")
	}
	var settings []string
	for _, s := range file {
		settings = append(settings, s.Name+"="+strings.ReplaceAll(s.Value, dir, "/etc"))
	}
	return strings.Join(settings, " ")
}

func TestAFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	const plain = "# größe\nkey-file = /etc/rmirror/key\nlisten = :7799\nnbd-insecure = true\n"
	utf16 := func(order unicode.Endianness) string {
		text, _ := unicode.UTF16(order, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(plain, "\n", "\r\n"))
		return text
	}
	for name, content := range map[string]string{
		"plain":               plain,
		"byte-order mark":     "\ufeff" + plain,
		"UTF-16":              utf16(unicode.LittleEndian),
		"big-endian UTF-16":   utf16(unicode.BigEndian),
		"Latin-1":             strings.Replace(plain, "öß", "\xf6\xdf", 1),
		"spaces and blanks":   "\n\n \tkey-file\t=\u00a0/etc/rmirror/key  \n \n listen=:7799\r\nnbd-insecure = Yes",
		"as flags":            "--key-file=/etc/rmirror/key\n--listen :7799\n--nbd-insecure\n",
		"as in a shell":       "KEY_FILE=\"/etc/rmirror/key\"\nLISTEN=':7799'\nNBD_INSECURE=1\n",
		"as in YAML":          "key-file: /etc/rmirror/key\nlisten : “:7799”\nnbd-insecure: on\n",
		"comments after them": "; a\nkey-file = /etc/rmirror/key # b = c\nlisten = \":7799\" ; d\nnbd-insecure # e\n",
	} {
		if got, want := resolve(t, content), "key-file=/etc/rmirror/key listen=:7799 nbd-insecure=true"; got != want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestValuesKeepWhatBelongsToThem(t *testing.T) {
	for content, want := range map[string]string{
		"listen = [::1]:7799":          "listen=[::1]:7799",
		"listen ::1":                   "listen=::1",
		"key-file = /a b/c#d=e":        "key-file=/a b/c#d=e",
		`key-file = "/a #b"`:           "key-file=/a #b",
		"key-file = keys/a":            "key-file=/etc/keys/a",
		"nbd-insecure = no":            "nbd-insecure=false",
		"http-host = a\nhttp-host = b": "http-host=a http-host=b",
		"":                             "",
	} {
		if got := resolve(t, content); got != want {
			t.Errorf("%q gives %s, not %s", content, got, want)
		}
	}
}

func TestAMistakeNamesItsLine(t *testing.T) {
	for line, want := range map[string]string{
		"keyfile = k":          `there is no setting "keyfile"; the nearest is "key-file"`,
		"key = k":              `there is no setting "key"; the nearest is "key-file"`,
		"lisen = :1":           `there is no setting "lisen"; the nearest is "listen"`,
		"ndb = :1":             `there is no setting "ndb"; the nearest is "nbd"`,
		"insecure":             `there is no setting "insecure"; the nearest is "nbd-insecure"`,
		"listen:7799":          `there is no setting "listen:7799"; the nearest is "listen"`,
		"[site]":               `"[site]" starts a section, and this file has none; remove the line`,
		"listen":               "listen has no value; write listen = ADDR, or remove the line",
		"listen = # later":     "the value of listen is missing",
		"nbd-insecure =":       "the value of nbd-insecure is missing",
		"nbd-insecure = maybe": `nbd-insecure is true or false, not "maybe"`,
		`listen = ":1`:         "the value of listen lacks its closing quote",
		`listen = ":1" :2`:     "the value of listen has text after its closing quote",
		"threads = 2":          "threads is already set on line 1; remove one of them",
	} {
		if got := resolve(t, "threads = 1\r\n\r\n"+line); got != "/etc/conf, line 3: "+want {
			t.Errorf("%q gives %s", line, got)
		}
	}
}

func TestAKeyFileGivenByMistakeIsNotShown(t *testing.T) {
	for _, before := range []string{"", "key-file = "} {
		if got := resolve(t, before+"rmirror-key-1:"+strings.Repeat("ab", 32)); strings.Contains(got, "abab") || !strings.Contains(got, "key-file") {
			t.Error(got)
		}
	}
}

func TestAHugeFileIsRefused(t *testing.T) {
	if got := resolve(t, strings.Repeat("#", maxFileBytes+1)); !strings.Contains(got, "limit") {
		t.Error(got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("listen: ':1' # a\n= b\n--\nnbd-insecure")
	f.Fuzz(func(t *testing.T, text string) {
		file := parse("/conf", text)
		if resolved, err := file.Resolve(flags); err == nil && len(resolved) != len(file) || err != nil && !strings.HasPrefix(err.Error(), "/conf, line ") {
			t.Errorf("%v became %v, %v", file, resolved, err)
		}
	})
}

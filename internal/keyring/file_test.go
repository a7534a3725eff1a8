package keyring

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"rmirror/transport"
)

func save(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(path, []byte(text), 0o640); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestAKeyFileIsReadAsPeopleSaveIt(t *testing.T) {
	own, given := Entry{Key: transport.GenerateKey()}, Entry{Key: transport.GenerateKey(), Name: "alpha", Groups: []string{"db", "web-*"}}
	first, second := own.Key.Text(), given.Key.Text()
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(first + "\r\n" + given.Line())
	for _, text := range []string{
		own.Line() + given.Line(), utf16,
		"\ufeff" + first + "\r\n\ufeff" + given.Line(),
		"# ours\n\n  " + strings.ToUpper(first) + " \t# since May\n\n" + second + "\tGroups = db , web-*  name=alpha",
		first[:40] + "\n" + first[40:] + "\n" + second + " name=alpha\n groups=db,\n web-*\n",
	} {
		if f, err := ReadFile(save(t, text)); err != nil || !reflect.DeepEqual(f.Entries, []Entry{own, given}) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestAMistakeNamesItsLineAndNoSecret(t *testing.T) {
	key := transport.GenerateKey().Text()
	var many strings.Builder
	for range MaxKeys + 1 {
		many.WriteString(Entry{Key: transport.GenerateKey()}.Line())
	}
	for text, want := range map[string]string{
		"": "no key in use", key + " retired": "no key in use", "\npassword": "line 2: a key is", key[:len(key)-1]: "exactly 64", key + "0": "exactly 64",
		key + key: "two keys", key + " groups=a" + key: "two keys", key + " groups=a\n\n" + key: "line 3: line 1 has the same key",
		key + " group=db": "groups=LIST", key + " groups=db web": "groups=LIST", key + " groups=a groups=b": "each once", key + "\n" + key[14:]: "lines 1 to 2",
		key + " groups=": "between commas", key + " groups=db,": "between commas", key + " groups=[a": "between commas",
		key + " name=" + key[14:]: "name=", many.String(): "limit of 256 keys", strings.Repeat("#", maxFileBytes+1): "limit of 256 KiB",
	} {
		if _, err := ReadFile(save(t, text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), key[14:30]) {
			t.Errorf("%.200q: got %v, want %q", text, err, want)
		}
	}
}

func TestAKeyReachesTheGroupsThatItNames(t *testing.T) {
	e := Entry{Groups: []string{"db", "web-*", "a.b"}}
	for group, want := range map[string]bool{"db": true, "db2": false, "DB": false, "web-1": true, "web": false, "a.b": true, "axb": false} {
		if e.Reaches(group) != want || !(Entry{}).Reaches(group) || (Entry{Retired: true}).Reaches(group) {
			t.Errorf("%s: want %v", group, want)
		}
	}
}

func TestEditsKeepCommentsModeLinksAndEveryKey(t *testing.T) {
	old, next := Entry{Key: transport.GenerateKey()}, Entry{Key: transport.GenerateKey(), Name: "next"}
	target := save(t, "# ours\r\n"+old.Key.Text()+" # since May")
	path := filepath.Join(t.TempDir(), "link")
	if err := os.Symlink(target, path); err != nil {
		t.Fatal(err)
	}
	before, _ := os.Stat(target)
	f, err := ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if f.Retire(old.Key.ID()) == nil || f.Add(old) == nil || f.Retire("00000000") == nil {
		t.Error("the last key was retired, a key was added twice, or an unknown one was retired")
	}
	if err := f.Add(next); err != nil {
		t.Fatal(err)
	}
	if err := f.Retire(old.Key.ID()); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(target)
	after, _ := os.Stat(target)
	if want := "# ours\n" + old.Key.Text() + " retired # since May\n" + next.Line(); string(text) != want || after.Mode() != before.Mode() {
		t.Errorf("the file has the mode %v, and is %q", after.Mode(), text)
	}
}

func TestEditsAtOneTimeLoseNoKey(t *testing.T) {
	const edits = 16
	path := save(t, transport.GenerateKey().Text())
	var editing sync.WaitGroup
	for range edits {
		editing.Go(func() {
			if err := Edit(path, func(f *File) error { return f.Add(entry()) }); err != nil {
				t.Error(err)
			}
		})
	}
	editing.Wait()
	if f, err := ReadFile(path); err != nil || len(f.Entries) != 1+edits {
		t.Errorf("got %+v, %v", f, err)
	}
}

func FuzzKeyFile(f *testing.F) {
	f.Add(transport.KeyPrefix + strings.Repeat("0f", 32) + " name=a groups=b,c* # d\n")
	f.Fuzz(func(t *testing.T, text string) {
		file, err := parse("key", text)
		if err != nil {
			return
		}
		var written strings.Builder
		for _, e := range file.Entries {
			written.WriteString(e.Line())
		}
		if again, err := parse("key", written.String()); err != nil || !reflect.DeepEqual(again.Entries, file.Entries) {
			t.Errorf("%q does not read back: %v", written.String(), err)
		}
	})
}

package transport

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func TestAKeyIsReadAsEditorsSaveIt(t *testing.T) {
	key := GenerateKey()
	text := key.Text()
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text + "\r\n")
	for _, file := range []string{text, "\ufeff" + text + "\r\n", "\n  " + text + " \t\n\n", text[:40] + "\n" + text[40:], utf16} {
		if read, err := ParseKey([]byte(file)); err != nil || read != key {
			t.Errorf("%q: %v", file, err)
		}
	}
	for _, file := range []string{"", "password", text[:len(text)-2], text + "00", text + "\n" + text} {
		if _, err := ParseKey([]byte(file)); err == nil {
			t.Errorf("%q is accepted", file)
		}
	}
}

func TestPrintingAKeyHidesIt(t *testing.T) {
	if printed := fmt.Sprintf("%v %+v", GenerateKey(), GenerateKey()); strings.ContainsAny(printed, "0123456789") {
		t.Error(printed)
	}
}

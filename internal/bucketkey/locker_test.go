package bucketkey

import (
	"testing"

	"rmirror/internal/s3mock"
	"rmirror/transport"
)

func TestARetiredKeyNoLongerOpensTheStore(t *testing.T) {
	store := new(s3mock.Memory)
	old, next := []transport.Key{transport.GenerateKey()}, []transport.Key{transport.GenerateKey()}
	first, err := Unlock(t.Context(), store, Keys{Current: old})
	if err != nil {
		t.Fatal(err)
	}
	for _, keys := range []Keys{{Current: next, Retired: old}, {Current: next}} {
		if key, err := Unlock(t.Context(), store, keys); err != nil || key != first {
			t.Fatalf("the new key does not give the store's: %v", err)
		}
	}
	if _, err := Unlock(t.Context(), store, Keys{Current: old}); err == nil {
		t.Error("the retired key still opens the store")
	}
}

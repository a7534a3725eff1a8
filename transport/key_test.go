package transport

import (
	"fmt"
	"strings"
	"testing"
)

func TestDerivedSecretsDifferByKeyAndPurposeAndNeverChange(t *testing.T) {
	var zero Key
	// From: openssl kdf -keylen 4 -kdfopt digest:SHA256 -kdfopt hexkey:00… -kdfopt 'info:rmirror key id' HKDF
	if id := zero.ID(); id != "52f22cd7" {
		t.Errorf("the zero key's ID is %s", id)
	}
	if zero.Derive("a") == zero.Derive("b") || zero.Derive("a") == GenerateKey().Derive("a") {
		t.Error("two derived secrets are the same")
	}
}

func TestPrintingAKeyHidesIt(t *testing.T) {
	if printed := fmt.Sprintf("%v %+v", GenerateKey(), GenerateKey()); strings.ContainsAny(printed, "0123456789") {
		t.Error(printed)
	}
}

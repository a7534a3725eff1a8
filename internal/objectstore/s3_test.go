package objectstore_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/objectstore"
	"rmirror/internal/s3mock"
)

func TestAListingOfSeveralPagesHasEachNameOnce(t *testing.T) {
	server := s3mock.Start(t)
	for _, variable := range server.Environment() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	var want, got []string
	for i := range 2000 {
		want = append(want, fmt.Sprintf("data/%04d", i))
		server.Set("site/"+want[i], nil)
	}
	server.Set("site/keys", nil)
	location, err := objectstore.ParseLocation("s3://" + s3mock.Bucket + "/site")
	if err != nil {
		t.Fatal(err)
	}
	store, err := objectstore.NewS3(location)
	if err != nil {
		t.Fatal(err)
	}
	for name, err := range objectstore.All(t.Context(), store, "data/") {
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, name)
	}
	if !slices.Equal(got, want) {
		t.Errorf("%d names were listed, of %d", len(got), len(want))
	}
}

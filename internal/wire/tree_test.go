package wire

import (
	"strings"
	"testing"
)

func TestATreePastItsLimitsIsRefused(t *testing.T) {
	wide := func(n int) string { return `{"mirrors":[{}` + strings.Repeat(",{}", n-1) + "]}" }
	deep := func(n int) string { return strings.Repeat(`{"mirrors":[`, n) + "{}" + strings.Repeat("]}", n) }
	for body, want := range map[string]string{
		wide(1024): "", wide(1025): "over 1024 mirrors", wide(500_000): "values", deep(16): "", deep(17): "levels",
		`{"mirrors":[{"lag_seconds":1e300}]}`: "impossible",
	} {
		tree, err := Parse[Tree]([]byte(body))
		if err == nil {
			err = tree.Check()
		}
		if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s gives %v, want %q", body, err, want)
		}
	}
}

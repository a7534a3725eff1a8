package point

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"rmirror/internal/timeline"
)

func inBerlin(t *testing.T, text string) time.Time {
	t.Helper()
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	now, err := time.Parse(time.RFC3339, text)
	if err != nil {
		t.Fatal(err)
	}
	return now.In(berlin)
}

func TestPointsAreReadAsPeopleWriteThem(t *testing.T) {
	now := inBerlin(t, "2026-12-21T15:00:00+01:00")
	for text, want := range map[string]string{
		"":                              "",
		"1842":                          "1842",
		" 007 ":                         "7",
		"before-upgrade":                "before-upgrade",
		"diverged:14:05":                "diverged:2026-12-21T14:05:00+01:00",
		"v1.2":                          "v1.2",
		"2026-12-21 14:05":              "2026-12-21T14:05:00+01:00",
		"2026-12-21  14:05:09":          "2026-12-21T14:05:09+01:00",
		"2026-07-01 14:05":              "2026-07-01T14:05:00+02:00",
		"2026-12-20":                    "2026-12-20T00:00:00+01:00",
		"2026-12-21T13:05:00Z":          "2026-12-21T13:05:00Z",
		"2026-12-21t13:05:00.5z":        "2026-12-21T13:05:00.5Z",
		"2026-12-21T08:05:00-05:00":     "2026-12-21T08:05:00-05:00",
		"2026-12-21 14:05 +0530":        "2026-12-21T14:05:00+05:30",
		"2026-12-21 14:05:01.250 CET":   "2026-12-21T14:05:01.250999999+01:00",
		"14:05":                         "2026-12-21T14:05:00+01:00",
		"9:05":                          "2026-12-21T09:05:00+01:00",
		"23:30":                         "2026-12-20T23:30:00+01:00",
		"13:05 UTC":                     "2026-12-21T13:05:00Z",
		"yesterday 14:05":               "2026-12-20T14:05:00+01:00",
		"2:05pm":                        "2026-12-21T14:05:00+01:00",
		"12:05:09 AM UTC":               "2026-12-21T00:05:09Z",
		"@1797858300":                   "2026-12-21T14:05:00+01:00",
		"Wed Jul  1 14:05:09 CEST 2026": "2026-07-01T14:05:09+02:00",
		"2026-12-21T14:05:09,5+01:00":   "2026-12-21T14:05:09.5+01:00",
		"now":                           "2026-12-21T15:00:00+01:00",
		"5m ago":                        "2026-12-21T14:55:00+01:00",
		"1h30m ago":                     "2026-12-21T13:30:00+01:00",
		"90 seconds ago":                "2026-12-21T14:58:30+01:00",
		"2 Days ago":                    "2026-12-19T15:00:00+01:00",
		// The clocks go back at three, and forward at two.
		"2026-10-25 02:30":      "2026-10-25T02:30:00+02:00 or 2026-10-25T02:30:00+01:00",
		"2026-10-25 02:30 CEST": "2026-10-25T02:30:00+02:00",
		"2026-10-25 02:30 CET":  "2026-10-25T02:30:00+01:00",
		"2026-10-25 03:00":      "2026-10-25T03:00:00+01:00",
		"2026-03-29 02:30":      "2026-03-29T01:30:00+01:00 or 2026-03-29T03:30:00+02:00",
	} {
		spec, err := Parse(text, now)
		if err != nil || spec.String() != want {
			t.Errorf("%q is read as %q, not %q: %v", text, spec, want, err)
		}
		if again, err := Parse(spec.String(), time.Now()); err != nil || again.String() != want {
			t.Errorf("%q is read again as %q: %v", want, again, err)
		}
	}
}

func TestATimeOfDayIsAmbiguousOnlyOnceItHasComeTwice(t *testing.T) {
	for now, want := range map[string]int{"2026-10-25T02:45:00+02:00": 1, "2026-10-25T02:15:00+01:00": 1, "2026-10-25T02:45:00+01:00": 2} {
		if spec, err := Parse("02:30", inBerlin(t, now)); err != nil || len(spec.Times) != want {
			t.Errorf("at %s, 02:30 is %q: %v", now, spec, err)
		}
	}
}

func TestATimeThatWasShownFindsItsPoint(t *testing.T) {
	sealed := inBerlin(t, "2026-10-25T02:30:00.123456789+01:00")
	for _, zone := range []*time.Location{sealed.Location(), time.UTC, time.FixedZone("", -3*3600)} {
		_, shown, _ := strings.Cut(strings.TrimSuffix(Describe(1, timeline.Stamp(sealed.UnixNano()), zone), ")"), "(")
		spec, err := Parse(shown, sealed)
		if err != nil || len(spec.Times) != 1 || spec.Times[0].Before(sealed) || spec.Times[0].Sub(sealed) >= time.Millisecond {
			t.Errorf("%q is read as %q: %v", shown, spec, err)
		}
	}
}

func TestWhatIsNoPointSaysWhy(t *testing.T) {
	for text, want := range map[string]string{
		"0": "count from 1", "99999999999999999999": "count from 1", "-5": "is no point", " ": "is no point", "a/b": "is no point", "diverged:": "is no point",
		"25:00": "no such date or time", "14:05pm": "no such date or time", "@99999999999999": "is no point",
		"2026-02-30": "no such date or time", "2026-12-21 14:05 PST": "write its offset",
		"five minutes ago": "is no duration", "-5m ago": "is no duration", "14:05 or tuesday": "is no point", "12/21/2026": "is no point",
		strings.Repeat("x", 200): "too long",
	} {
		if spec, err := Parse(text, inBerlin(t, "2026-12-21T15:00:00+01:00")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q is read as %q: %v", text, spec, err)
		}
	}
}

func TestAMarkCannotLookLikeAnotherKindOfPoint(t *testing.T) {
	for _, name := range []string{"", "42", "0", "2026-12-21", "2026-13-45", "now", "Today", Diverged, "a b", "-x"} {
		if CheckMark(name) == nil {
			t.Errorf("%q is taken as a mark", name)
		}
	}
	if err := CheckMark("release-2026-12-21"); err != nil {
		t.Error(err)
	}
}

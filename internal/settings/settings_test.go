package settings

import (
	"cmp"
	"strings"
	"testing"
	"time"

	"rmirror/pipeline"
)

func TestTheHelpNamesTheRealDefaults(t *testing.T) {
	for _, o := range Options {
		if strings.HasPrefix(o.Default, "RPO/") {
			continue
		}
		s := Default()
		if err := (Changes{o.Name: o.Default}).Apply(&s); err != nil || s != Default() {
			t.Errorf("--%s %s gives %+v, %v", o.Name, o.Default, s, err)
		}
	}
}

func TestEachOptionSetsItsOwnField(t *testing.T) {
	changes := Changes{
		"rpo": "9s", "when-behind": "throttle", "min-interval": "2ms", "max-interval": "3s", "alpha": "0.1", "beta": "0.2",
		"batching": "best-effort", "pipeline": "fine", "compress": "lz4", "delta": "xor", "coalesce": "false",
		"bwlimit": "8Mbit", "max-iops": "7", "spool-size": "5M", "ack": "memory", "quorum": "3", "when-alone": "block",
	}
	want := Settings{
		RPO: 9 * time.Second, WhenBehind: Throttle, MinInterval: 2 * time.Millisecond, MaxInterval: 3 * time.Second, Alpha: 0.1, Beta: 0.2,
		Batching: BestEffort, Pipeline: pipeline.Fine, Compress: CompressLZ4, Delta: DeltaXOR,
		BandwidthLimit: 1_000_000, MaxIOPS: 7, SpoolSize: 5 << 20, Ack: AckMemory, Quorum: 3, WhenAlone: Block,
	}
	got := Default()
	if err := cmp.Or(changes.Apply(&got), got.Check()); err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestIntervalsFollowTheRPOUnlessTheyAreSet(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct{ rpo, setMin, setMax, wantMin, wantMax time.Duration }{
		{time.Second, 0, 0, 20 * ms, 250 * ms},
		{time.Hour, 0, 0, 5 * time.Second, 5 * time.Second},
		{time.Second, 400 * ms, 0, 400 * ms, 400 * ms},
		{time.Second, 0, 2 * ms, 2 * ms, 2 * ms},
	} {
		s := Default()
		s.RPO, s.MinInterval, s.MaxInterval = c.rpo, c.setMin, c.setMax
		if got := s.Tuning(); got.MinInterval != c.wantMin || got.MaxInterval != c.wantMax || s.Check() != nil {
			t.Errorf("%+v gives %+v, %v", c, got, s.Check())
		}
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	for says, changes := range map[string]Changes{
		"--rpo must":          {"rpo": "1ms"},
		"longer than":         {"min-interval": "20ms", "max-interval": "10ms"},
		"cannot hold an RPO":  {"max-interval": "2s"},
		"--alpha":             {"alpha": "NaN"},
		"--beta":              {"beta": "1.1"},
		"--bwlimit must":      {"bwlimit": "10b"},
		"--max-iops":          {"max-iops": "-1"},
		"--spool-size must":   {"spool-size": "2T"},
		"auto, none, lz4":     {"compress": "gzip"},
		`no setting named "x`: {"x": "1"},
	} {
		s := Default()
		if err := cmp.Or(changes.Apply(&s), s.Check()); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%v gives %v, which lacks %q", changes, err, says)
		}
	}
}

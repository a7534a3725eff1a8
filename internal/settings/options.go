package settings

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"rmirror/internal/units"
	"rmirror/pipeline"
)

// Option is one setting, by the name that administrators use.
type Option struct {
	Name string
	// Usage has the kind of value in backquotes.
	Usage   string
	Default string
	// Switch says that the name alone means true.
	Switch bool
	set    func(s *Settings, text string) error
}

// Options lists every setting.
var Options = []Option{
	{Name: "rpo", Usage: "how old a write may be before every mirror has it, as a `TIME`", Default: "1s",
		set: field(units.ParseDuration, func(s *Settings) *time.Duration { return &s.RPO })},
	{Name: "when-behind", Usage: "when the RPO is missed, `lag|throttle`: report it, or slow the writers", Default: "lag",
		set: field(choice(whenBehinds), func(s *Settings) *WhenBehind { return &s.WhenBehind })},
	{Name: "min-interval", Usage: "shortest `TIME` between batches; 0 follows the RPO", Default: "RPO/50",
		set: field(units.ParseDuration, func(s *Settings) *time.Duration { return &s.MinInterval })},
	{Name: "max-interval", Usage: "longest `TIME` between batches; 0 follows the RPO", Default: "RPO/4",
		set: field(units.ParseDuration, func(s *Settings) *time.Duration { return &s.MaxInterval })},
	{Name: "alpha", Usage: "`WEIGHT`, 0 to 1, of the primary's stage time in the interval", Default: "0.5",
		set: field(parseNumber, func(s *Settings) *float64 { return &s.Alpha })},
	{Name: "beta", Usage: "`WEIGHT`, 0 to 1, of the mirror's stage time in the interval", Default: "0.5",
		set: field(parseNumber, func(s *Settings) *float64 { return &s.Beta })},
	{Name: "batching", Usage: "seal batches at the controller's interval, or as soon as possible: `adaptive|best-effort`", Default: "adaptive",
		set: field(choice(batchings), func(s *Settings) *Batching { return &s.Batching })},
	{Name: "pipeline", Usage: "how stages overlap and share threads: `serial|fine|threaded|hybrid`", Default: "hybrid",
		set: field(choice(modes), func(s *Settings) *pipeline.Mode { return &s.Pipeline })},
	{Name: "compress", Usage: "how the link is compressed: `auto|none|lz4|zstd`", Default: "auto",
		set: field(choice(compressors), func(s *Settings) *Compress { return &s.Compress })},
	{Name: "delta", Usage: "send a block in terms of its old content, or of anything in the group: `auto|off|xor|deep`", Default: "auto",
		set: field(choice(deltas), func(s *Settings) *Delta { return &s.Delta })},
	{Name: "coalesce", Usage: "drop writes that are overwritten within a batch; with =false every write is a point", Default: "true", Switch: true,
		set: field(strconv.ParseBool, func(s *Settings) *bool { return &s.Coalesce })},
	{Name: "bwlimit", Usage: "cap on each mirror's link, a `RATE` such as 10M or 100Mbit", Default: "none",
		set: field(units.ParseRate, func(s *Settings) *int64 { return &s.BandwidthLimit })},
	{Name: "max-iops", Usage: "slow the writers to at most `N` writes a second", Default: "none",
		set: field(parseCount, func(s *Settings) *int64 { return &s.MaxIOPS })},
	{Name: "spool-size", Usage: "`SIZE` of disk for batches that a mirror lacks", Default: "1G",
		set: field(units.ParseSize, func(s *Settings) *int64 { return &s.SpoolSize })},
	{Name: "ack", Usage: "what a flush waits for, `local|memory|disk`: this site's disk, peers' RAM, or both this site's and peers' disks", Default: "local",
		set: field(choice(acks), func(s *Settings) *Ack { return &s.Ack })},
	{Name: "quorum", Usage: "how many peers a flush waits for: `all|any|N`", Default: "all",
		set: field(parseQuorum, func(s *Settings) *Quorum { return &s.Quorum })},
	{Name: "when-alone", Usage: "with too few peers, `continue|block`: fall back to this site's disk, or wait", Default: "continue",
		set: field(choice(whenAlones), func(s *Settings) *WhenAlone { return &s.WhenAlone })},
}

// Changes holds new values for settings, as they were typed, by name.
type Changes map[string]string

// Apply makes the changes. It does not check the settings as a whole.
func (c Changes) Apply(s *Settings) error {
	for _, name := range slices.Sorted(maps.Keys(c)) {
		i := slices.IndexFunc(Options, func(o Option) bool { return o.Name == name })
		if i < 0 {
			return fmt.Errorf("the daemon has no setting named %.40q; restart it after an upgrade", name)
		}
		if err := Options[i].set(s, c[name]); err != nil {
			return fmt.Errorf("--%s: %w", name, err)
		}
	}
	return nil
}

func field[T any](parse func(string) (T, error), of func(*Settings) *T) func(*Settings, string) error {
	return func(s *Settings, text string) error {
		value, err := parse(text)
		if err == nil {
			*of(s) = value
		}
		return err
	}
}

func choice[T ~string](choices []T) func(string) (T, error) {
	return func(text string) (T, error) { return T(text), oneOf(T(text), choices) }
}

func parseNumber(text string) (float64, error) {
	number, err := strconv.ParseFloat(text, 64)
	if err != nil || !(number >= 0 && number <= 1) {
		return 0, fmt.Errorf("%.40q is no number between 0 and 1", text)
	}
	return number, nil
}

func parseCount(text string) (int64, error) {
	if text == "none" {
		return 0, nil
	}
	count, err := strconv.ParseUint(text, 10, 63)
	if err != nil {
		return 0, fmt.Errorf("%.40q is no whole number, or none", text)
	}
	return int64(count), nil
}

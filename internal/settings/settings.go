// Package settings defines what an administrator can tune in a group.
package settings

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"rmirror/pipeline"
)

// WhenBehind says what happens when the RPO is missed.
type WhenBehind string

// Batching says when a batch is sealed.
type Batching string

// Compress chooses the compressor.
type Compress string

// Delta chooses what a batch may refer to.
type Delta string

// Ack says what a flush waits for.
type Ack string

// WhenAlone says what a flush does while too few peers answer.
type WhenAlone string

// The values of the settings above.
const (
	Lag      WhenBehind = "lag"
	Throttle WhenBehind = "throttle"

	Adaptive   Batching = "adaptive"
	BestEffort Batching = "best-effort"

	CompressAuto Compress = "auto"
	CompressNone Compress = "none"
	CompressLZ4  Compress = "lz4"
	CompressZstd Compress = "zstd"

	DeltaAuto Delta = "auto"
	DeltaOff  Delta = "off"
	DeltaXOR  Delta = "xor"
	DeltaDeep Delta = "deep"

	AckLocal  Ack = "local"
	AckMemory Ack = "memory"
	AckDisk   Ack = "disk"

	Continue WhenAlone = "continue"
	Block    WhenAlone = "block"
)

var (
	whenBehinds = []WhenBehind{Lag, Throttle}
	batchings   = []Batching{Adaptive, BestEffort}
	modes       = []pipeline.Mode{pipeline.Serial, pipeline.Fine, pipeline.Threaded, pipeline.Hybrid}
	compressors = []Compress{CompressAuto, CompressNone, CompressLZ4, CompressZstd}
	deltas      = []Delta{DeltaAuto, DeltaOff, DeltaXOR, DeltaDeep}
	acks        = []Ack{AckLocal, AckMemory, AckDisk}
	whenAlones  = []WhenAlone{Continue, Block}
)

// Settings is a group's tuning. Mirrors keep a copy, for the day they are promoted.
type Settings struct {
	RPO        time.Duration `json:"rpo_ns"`
	WhenBehind WhenBehind    `json:"when_behind"`
	// MinInterval and MaxInterval follow the RPO while they are 0.
	MinInterval time.Duration `json:"min_interval_ns"`
	MaxInterval time.Duration `json:"max_interval_ns"`
	Alpha       float64       `json:"alpha"`
	Beta        float64       `json:"beta"`
	Batching    Batching      `json:"batching"`
	Pipeline    pipeline.Mode `json:"pipeline"`
	Compress    Compress      `json:"compress"`
	Delta       Delta         `json:"delta"`
	Coalesce    bool          `json:"coalesce"`
	// BandwidthLimit, in bytes a second, and MaxIOPS are 0 for no limit.
	BandwidthLimit int64 `json:"bwlimit_bytes_per_second"`
	MaxIOPS        int64 `json:"max_iops"`
	SpoolSize      int64 `json:"spool_size_bytes"`

	Ack       Ack       `json:"ack"`
	Quorum    Quorum    `json:"quorum"`
	WhenAlone WhenAlone `json:"when_alone"`
}

// Default returns the settings of a new group.
func Default() Settings {
	return Settings{
		RPO: time.Second, WhenBehind: Lag, Alpha: 0.5, Beta: 0.5, Batching: Adaptive, Pipeline: pipeline.Hybrid,
		Compress: CompressAuto, Delta: DeltaAuto, Coalesce: true, SpoolSize: 1 << 30,
		Ack: AckLocal, Quorum: All, WhenAlone: Continue,
	}
}

// Tuning returns the controller's parameters. A write waits for up to one interval
// in each of three stages, so a quarter of the RPO is the longest that holds it.
// Past a few seconds, longer batches save little and only hold memory.
func (s Settings) Tuning() pipeline.Tuning {
	longest := cmp.Or(s.MaxInterval, max(s.MinInterval, min(s.RPO/4, 5*time.Second)))
	shortest := cmp.Or(s.MinInterval, min(longest, s.RPO/50))
	return pipeline.Tuning{Alpha: s.Alpha, Beta: s.Beta, MinInterval: shortest, MaxInterval: longest}
}

// StageTime is how long a site may leave a batch unsynced with --ack memory.
func (s Settings) StageTime() time.Duration { return min(s.RPO/10, time.Second) }

// Check returns why the settings are invalid, if they are.
func (s Settings) Check() error {
	const shortest, longest = 100 * time.Microsecond, time.Minute
	tuning := s.Tuning()
	return cmp.Or(
		require(s.RPO >= 10*time.Millisecond && s.RPO <= 7*24*time.Hour, "--rpo must be between 10ms and 168h"),
		require(tuning.MinInterval >= shortest && tuning.MinInterval <= longest, "--min-interval must be between 100us and 1m"),
		require(tuning.MaxInterval >= shortest && tuning.MaxInterval <= longest, "--max-interval must be between 100us and 1m"),
		require(tuning.MinInterval <= tuning.MaxInterval, "--min-interval is longer than --max-interval"),
		require(tuning.MaxInterval <= s.RPO, fmt.Sprintf("an interval of %v cannot hold an RPO of %v; shorten it or raise --rpo", tuning.MaxInterval, s.RPO)),
		require(s.Alpha >= 0 && s.Alpha <= 1, "--alpha must be between 0 and 1"),
		require(s.Beta >= 0 && s.Beta <= 1, "--beta must be between 0 and 1"),
		require(s.BandwidthLimit == 0 || s.BandwidthLimit >= 1<<10 && s.BandwidthLimit <= 1<<40, "--bwlimit must be between 1K and 1T a second, or none"),
		require(s.MaxIOPS >= 0 && s.MaxIOPS <= 1e8, "--max-iops must be between 1 and 100000000, or 0 for no limit"),
		require(s.SpoolSize >= 0 && s.SpoolSize <= 1<<40, "--spool-size must be at most 1T"),
		oneOf(s.WhenBehind, whenBehinds), oneOf(s.Batching, batchings), oneOf(s.Pipeline, modes),
		oneOf(s.Compress, compressors), oneOf(s.Delta, deltas), oneOf(s.Ack, acks), oneOf(s.WhenAlone, whenAlones), s.Quorum.check(),
	)
}

func require(holds bool, problem string) error {
	if holds {
		return nil
	}
	return errors.New(problem)
}

func oneOf[T ~string](value T, choices []T) error {
	if slices.Contains(choices, value) {
		return nil
	}
	names := make([]string, len(choices))
	for i, choice := range choices {
		names[i] = string(choice)
	}
	return fmt.Errorf("%.40q is not one of %s", value, strings.Join(names, ", "))
}

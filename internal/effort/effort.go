// Package effort decides how much CPU the encoder spends to save bytes on the link.
package effort

import (
	"time"

	"rmirror/batch"
	"rmirror/internal/meter"
	"rmirror/internal/settings"
)

// Effort is one way to encode a batch.
type Effort struct {
	Compression batch.Compression
	Delta       batch.Delta
}

// The efforts that "auto" chooses from, cheapest first.
var (
	plain  = Effort{batch.None, batch.NoDelta}
	light  = Effort{batch.LZ4, batch.NoDelta}
	medium = Effort{batch.LZ4, batch.Deep}
	full   = Effort{batch.Zstd, batch.Deep}
)

func (e Effort) String() string {
	compression := [...]string{batch.None: "none", batch.LZ4: "lz4", batch.Zstd: "zstd"}[e.Compression]
	return [...]string{batch.NoDelta: "", batch.XOR: "xor+", batch.Deep: "deep+"}[e.Delta] + compression
}

// within replaces whatever the settings do not leave to "auto".
func (e Effort) within(s settings.Settings) Effort {
	switch s.Compress {
	case settings.CompressNone:
		e.Compression = batch.None
	case settings.CompressLZ4:
		e.Compression = batch.LZ4
	case settings.CompressZstd:
		e.Compression = batch.Zstd
	}
	switch s.Delta {
	case settings.DeltaOff:
		e.Delta = batch.NoDelta
	case settings.DeltaXOR:
		e.Delta = batch.XOR
	case settings.DeltaDeep:
		e.Delta = batch.Deep
	}
	if e.Delta == batch.XOR && s.Compress == settings.CompressAuto {
		e.Compression = max(e.Compression, batch.LZ4) // a parity is as long as its block
	}
	return e
}

// Links sums up a group's mirrors.
type Links struct {
	Streaming, Connected bool
	// Slowest is the bytes a second of the slowest link that has been measured, or 0.
	Slowest float64
	// Farthest is the longest round trip.
	Farthest time.Duration
}

// Add counts one mirror in. Its link's speed is 0 until it has been measured.
func (l *Links) Add(streaming, catchingUp bool, speed float64, roundTrip time.Duration) {
	l.Farthest = max(l.Farthest, roundTrip)
	l.Streaming, l.Connected = l.Streaming || streaming, l.Connected || streaming || catchingUp
	if speed > 0 && (l.Slowest == 0 || speed < l.Slowest) {
		l.Slowest = speed
	}
}

func (l Links) speed(s settings.Settings) float64 {
	if limit := float64(s.BandwidthLimit); limit > 0 && (l.Slowest == 0 || limit < l.Slowest) {
		return limit
	}
	return l.Slowest
}

// local reports whether the links are a LAN's, as far as is known.
func (l Links) local(s settings.Settings) bool {
	const roundTrip, bytesPerSecond = 5 * time.Millisecond, 50e6
	speed := l.speed(s)
	return l.Streaming && l.Farthest < roundTrip && (speed == 0 || speed >= bytesPerSecond)
}

// Load is what is known when a batch is to be encoded.
type Load struct {
	Links  Links
	Bytes  int64
	Opened time.Time
	// Crowded says that writers will soon have to wait for the encoder.
	Crowded bool
}

const (
	// spareShare is the share of its time that the encoder may spend when the link does not need it to.
	spareShare = 0.15
	// linkShare is the share of a link that the stream may take before it counts as the bottleneck.
	linkShare = 0.7
	// assumedFullSpeed, in bytes a second, stands in until full effort has been measured.
	assumedFullSpeed = 100 << 20
	// Encoding less than smallBytes takes mostly fixed costs.
	smallBytes = 64 << 10

	// Full effort pays, on any link, when it saves payingRatio times or more: the later
	// stages then have little left to do, and a link that slows finds nothing bulky in
	// the spool. The link's speed cannot tell that, as it is measured too late.
	payingRatio = 8
	// trialBytes is how much full effort may encode without paying, after an idleGap.
	// From then on it gets one byte in trialShare.
	trialBytes = 4 << 20
	trialShare = 256
	idleGap    = 100 * time.Millisecond
)

// Chooser picks an effort for each batch from what earlier ones took. It has no
// clock, and is not safe for concurrent use.
type Chooser struct {
	demand    meter.Rate // bytes that writers bring
	fullSpeed meter.Rate // bytes that full effort encodes
	previous  Load
	// lightRatio is what light effort last left of a large batch.
	lightRatio float64
	// trial is the bytes that full effort may still encode without paying. One batch may overdraw it.
	trial int64
}

// NewChooser returns a chooser that has measured nothing.
func NewChooser() Chooser {
	return Chooser{demand: meter.Rate{HalfLife: 50 * time.Millisecond}, fullSpeed: meter.Rate{HalfLife: time.Second}, lightRatio: 0.5}
}

// Measured records what an effort did with a batch.
func (c *Chooser) Measured(e Effort, bytes, encodedBytes int64, took time.Duration) {
	switch {
	case e != full:
		c.trial = min(c.trial+bytes/trialShare, trialBytes)
	case encodedBytes*payingRatio <= bytes:
		c.trial = min(c.trial+bytes, trialBytes)
	case c.trial > 0:
		c.trial -= bytes
	}
	if bytes < smallBytes {
		return
	}
	switch e {
	case full:
		c.fullSpeed.Add(bytes, took)
	case light:
		c.lightRatio = float64(encodedBytes) / float64(bytes)
	}
}

func (c *Chooser) fullBytesPerSecond() float64 {
	if speed := c.fullSpeed.PerSecond(); speed > 0 {
		return speed
	}
	return assumedFullSpeed
}

// ForStream chooses the effort for the next batch of the stream.
//
//	writers bring                            effort
//	a small batch, and wait for it on a LAN  plain, as encoding takes longer than sending
//	little, so that CPU is to spare          full
//	more, and full effort pays or is tried   full, unless writers would have to wait
//	more, and the link takes it as it is     plain
//	more, and the link takes it compressed   light
//	more, and no mirror is connected         light
//	more than the link takes                 full, or medium while writers would have to wait
func (c *Chooser) ForStream(s settings.Settings, load Load) Effort {
	if gap := load.Opened.Sub(c.previous.Opened); gap > 0 {
		c.demand.Add(c.previous.Bytes, min(gap, 100*time.Millisecond+time.Duration(c.previous.Bytes)*time.Microsecond))
	}
	// With no mirror streaming, batches are far apart however busy the writers are.
	if load.Links.Streaming && load.Opened.Sub(c.previous.Opened) >= idleGap {
		c.trial = trialBytes
	}
	c.previous = load
	demand, room := c.demand.PerSecond(), load.Links.speed(s)*linkShare
	switch {
	case s.Ack != settings.AckLocal && load.Bytes < smallBytes && load.Links.local(s):
		return plain.within(s)
	case !load.Crowded && (demand <= c.fullBytesPerSecond()*spareShare || c.trial > 0):
		return full.within(s)
	case demand <= room:
		return plain.within(s)
	case demand*c.lightRatio <= room, !load.Links.Connected:
		return light.within(s)
	case load.Crowded:
		return medium.within(s)
	}
	return full.within(s)
}

// ForCatchUp chooses the effort that moves a catch-up fastest: full, unless that
// could not fill the link.
func (c *Chooser) ForCatchUp(s settings.Settings, links Links) Effort {
	if links.speed(s) > c.fullBytesPerSecond()/2 {
		return light.within(s)
	}
	return full.within(s)
}

// ForReplay chooses the effort for a replayed batch, which holds up the group's start.
func ForReplay(s settings.Settings) Effort { return light.within(s) }

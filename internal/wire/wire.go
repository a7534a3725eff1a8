// Package wire defines the messages that a primary and a mirror exchange on a link.
//
//	primary                      mirror
//	Hello          ───────────►
//	               ◄───────────  Welcome, or Refusal
//	Batch ...      ───────────►
//	               ◄───────────  Held, with --ack memory, once one is in memory
//	               ◄───────────  Ack, for one or more, once they are durable
//	Pin, Question  ───────────►
//	               ◄───────────  Answer
//	Briefing       ───────────►
//	Stable         ───────────►
//	               ◄───────────  Tree, from a mirror that relays
//	               ◄───────────  Refusal, at any time, and last
//
// A relay is the primary of its own links. After a Hello that collects, the batches
// flow the other way, and End follows the last.
//
// Rare messages are JSON, to which later versions may add fields.
package wire

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/settings"
	"rmirror/internal/store"
	"rmirror/internal/timeline"
	"rmirror/transport"
)

// The kinds of message.
const (
	KindHello transport.Kind = iota + 1
	KindWelcome
	KindRefusal
	KindBriefing
	KindBatch // the output of batch.Encode
	KindAck
	KindPin
	KindQuestion // a digest.Question about the pinned point, or if there is none the images
	KindAnswer
	KindHeld // a point, as a varint
	KindStable
	KindTree
	KindEnd
)

// MaxControl bounds every message but a batch.
const MaxControl = 2 << 20

// Intent is what a primary connects for.
type Intent string

const (
	// Feed keeps the mirror up to date.
	Feed Intent = "feed"
	// StepDown says that the primary has become a mirror, at Hello.Position.
	StepDown Intent = "step-down"
	// HandOver is StepDown, and promotes the mirror.
	HandOver Intent = "hand-over"
	// Probe asks only what kind of site this is, and whether feeding it would close a loop.
	Probe Intent = "probe"
	// Collect asks for the batches after Hello.Position that the site holds in memory.
	Collect Intent = "collect"
)

// Hello opens a link.
type Hello struct {
	Intent Intent `json:"intent"`
	// Site tells one running daemon from another.
	Site     timeline.ID       `json:"site"`
	Group    store.Identity    `json:"group"`
	Position timeline.Position `json:"position"`
	// Run is the primary's present run.
	Run timeline.ID `json:"run,omitempty"`
	Briefing
	// Address is what the primary calls the mirror, and Formerly what the primary was
	// called when it was a mirror.
	Address  string `json:"address"`
	Formerly string `json:"formerly,omitempty"`
	// Listen is where the sender listens. Mirrors are the others of a primary that hands over.
	Listen  string   `json:"listen,omitempty"`
	Mirrors []string `json:"mirrors,omitempty"`
	// Stored is the group's place in an object store, if the sender keeps it in one.
	Stored string `json:"stored,omitempty"`
}

// Term returns the term of the primary that says hello.
func (h Hello) Term() timeline.Term { return h.Position.Term() }

// Welcome accepts a Hello, and says where the mirror durably stands.
type Welcome struct {
	store.State
	// Surrendered says that the mirror's point is kept as diverged, and may be overwritten.
	Surrendered bool `json:"surrendered,omitempty"`
	// MemoryOnly says that the site has no volumes, and that its acks are for its memory.
	MemoryOnly bool `json:"memory_only,omitempty"`
	Tree
	Testimony
}

// Testimony is the rest of the answer to Collect.
type Testimony struct {
	// Term is the highest that the site has heard of, and Ack what it last knew flushes to wait for.
	Term timeline.Term `json:"term,omitempty"`
	Ack  settings.Ack  `json:"ack,omitempty"`
	// Run is the run of which the site has lost nothing that the primary had not synced.
	// Synced is the last point that the primary said it had.
	Run    timeline.ID    `json:"run,omitempty"`
	Synced timeline.Point `json:"synced,omitempty"`
	// Members, unless nil, are the mirrors that the site knows of. They are all that the
	// primary feeds, unless the site is Relayed.
	Members []string `json:"members,omitzero"`
	Relayed bool     `json:"relayed,omitempty"`
}

// TestimonyOf returns what a site's configuration has to say.
func TestimonyOf(c store.Config) Testimony {
	t := Testimony{Term: c.Term, Ack: c.Settings.Ack, Relayed: len(c.Path) > 0}
	if c.Role == store.Primary || c.Address != "" {
		t.Members = append(append([]string{}, c.Peers...), c.Mirrors...)
	}
	return t
}

// Cause classifies a refusal.
type Cause string

const (
	// Failed is a problem at the mirror, which may pass.
	Failed Cause = "failed"
	// Diverged means that the other site has writes of its own, or is no mirror.
	Diverged Cause = "diverged"
	// Superseded means that there is a newer primary.
	Superseded Cause = "superseded"
	// Mismatch means that a batch was rebuilt wrongly from the mirror's own blocks.
	Mismatch Cause = "mismatch"
	// Misplaced means that a relay may not feed the site.
	Misplaced Cause = "misplaced"
)

// Refusal ends a link.
type Refusal struct {
	Cause  Cause  `json:"cause"`
	Reason string `json:"reason"`
	// Term and Position, with Superseded, are the refusing site's.
	Term     timeline.Term     `json:"term,omitempty"`
	Position timeline.Position `json:"position,omitzero"`
	// Suspects, with Mismatch, are the blocks that the batch read, in codec's form.
	Suspects []byte `json:"suspects,omitempty"`
}

func (r *Refusal) Error() string { return r.Reason }

// Refuse returns a refusal.
func Refuse(cause Cause, format string, args ...any) *Refusal {
	return &Refusal{Cause: cause, Reason: fmt.Sprintf(format, args...)}
}

// SuspectExtents returns the extents in Suspects, or none if they are malformed.
func (r *Refusal) SuspectExtents() []block.Extent {
	return codec.NewReader(r.Suspects).Extents(1 << 16)
}

// Pin asks the mirror to hold a point still, now or when it gets there. Point 0 lets go.
type Pin struct {
	Point timeline.Point `json:"point"`
}

// Stable says which batches a peer need no longer hold in memory.
type Stable struct {
	// Synced is on the primary's disk, and Everywhere on every mirror's too.
	Synced     timeline.Point `json:"synced"`
	Everywhere timeline.Point `json:"everywhere"`
}

// Control is a message in JSON.
type Control interface {
	Hello | Welcome | Refusal | Pin | Briefing | Stable | Tree
}

// Send sends a message in JSON.
func Send[T Control](conn *transport.Conn, kind transport.Kind, message T) error {
	body, err := json.Marshal(message)
	if err != nil {
		return err
	}
	return conn.Send(kind, body)
}

// Parse reads a message in JSON.
func Parse[T Control](body []byte) (message T, err error) {
	const maxValues = 1 << 16 // a value takes far more memory than text
	if bytes.Count(body, []byte(",")) >= maxValues {
		return message, fmt.Errorf("%w: a message has over %d values", codec.ErrMalformed, maxValues)
	}
	if err := json.Unmarshal(body, &message); err != nil {
		return message, fmt.Errorf("%w: %w", codec.ErrMalformed, err)
	}
	return message, nil
}

// Unexpected returns the refusal that a message carries, or else an error that names it.
func Unexpected(message transport.Message) error {
	if message.Kind != KindRefusal {
		return fmt.Errorf("%w: a message of kind %d is out of place", codec.ErrMalformed, message.Kind)
	}
	refusal, err := Parse[Refusal](message.Body)
	if err != nil {
		return err
	}
	return &refusal
}

// Ack says that more batches are durable, in the order in which they were sent.
// It is three varints, with the times in microseconds.
type Ack struct {
	Batches int
	// Stage is the mirror's time for one of them, from its first byte to this reply.
	Stage time.Duration
	// Receiving is the time that their bytes took to arrive, in all.
	Receiving time.Duration
}

// Append writes the ack.
func (a Ack) Append(out []byte) []byte {
	for _, field := range []int64{int64(a.Batches), a.Stage.Microseconds(), a.Receiving.Microseconds()} {
		out = binary.AppendUvarint(out, uint64(field))
	}
	return out
}

// ParseAck reads what Append wrote.
func ParseAck(body []byte) (Ack, error) {
	const longest = math.MaxInt64 / int(time.Microsecond)
	r := codec.NewReader(body)
	ack := Ack{
		Batches:   r.Count(math.MaxInt32),
		Stage:     time.Duration(r.Count(longest)) * time.Microsecond,
		Receiving: time.Duration(r.Count(longest)) * time.Microsecond,
	}
	return ack, r.Finish()
}

// AppendHeld writes the body of a Held.
func AppendHeld(out []byte, point timeline.Point) []byte {
	return binary.AppendUvarint(out, uint64(point))
}

// ParseHeld reads what AppendHeld wrote.
func ParseHeld(body []byte) (timeline.Point, error) {
	r := codec.NewReader(body)
	point := timeline.Point(r.Uvarint())
	return point, r.Finish()
}

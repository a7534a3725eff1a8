package wire

import (
	"reflect"
	"testing"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/codec"
	"rmirror/internal/digest"
)

// Whatever parses must mean the same after it is written again.
func FuzzMessages(f *testing.F) {
	e := block.Span(3, 1<<30, 1<<20)
	f.Add(Ack{2, time.Millisecond, time.Second}.Append(nil))
	f.Add(digest.Question{Extents: []block.Extent{e}, ByBlock: true, Seed: 9}.Append(nil))
	f.Add(digest.Answer{End: e.End, Sums: []digest.Sum{{Extent: e, Hash: [16]byte{1}}}}.Append(nil))
	f.Add([]byte(`{"cause":"mismatch","suspects":"AQEB","position":{"lineage":[{"first":0}]}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if ack, err := ParseAck(body); err == nil {
			if again, err := ParseAck(ack.Append(nil)); err != nil || again != ack || ack.Stage < 0 || ack.Receiving < 0 {
				t.Errorf("%+v becomes %+v", ack, again)
			}
		}
		roundTrip(t, body, digest.ReadQuestion, digest.Question.Append)
		roundTrip(t, body, digest.ReadAnswer, digest.Answer.Append)
		if refusal, err := Parse[Refusal](body); err == nil {
			for _, e := range refusal.SuspectExtents() {
				if e.Empty() || e.Start.Volume() != e.End.Volume() {
					t.Errorf("%v is no extent", e)
				}
			}
		}
	})
}

func roundTrip[T any](t *testing.T, body []byte, read func(*codec.Reader) T, write func(T, []byte) []byte) {
	r := codec.NewReader(body)
	if first := read(r); r.Finish() == nil {
		if again := read(codec.NewReader(write(first, nil))); !reflect.DeepEqual(first, again) {
			t.Errorf("%+v becomes %+v", first, again)
		}
	}
}

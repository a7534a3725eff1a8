package backupd

import (
	"errors"
	"time"

	"rmirror/batch"
	"rmirror/internal/timeline"
	"rmirror/internal/wire"
	"rmirror/transport"
)

// ErrRelayToMemory refuses a relay on a memory-only site, which no flush would wait for.
var ErrRelayToMemory = wire.Refuse(wire.Misplaced, "it is memory-only, so only the primary can feed it; add it there")

// Receive serves a primary on a memory-only site, LND's cache server, until the link
// ends. A batch is acknowledged once it is in the stage. It is checked only by the link,
// and then by whoever collects it, as there are no volumes to rebuild it from.
func (s *Stages) Receive(link Link) error {
	if link.Hello.Relayed() {
		return ErrRelayToMemory
	}
	at := link.Hello.Position
	if err := s.begin(&link, at); err != nil {
		return err
	}
	defer s.end(&link)
	if err := link.Welcome(wire.Welcome{MemoryOnly: true}); err != nil {
		return err
	}
	return receiveEach(link.conn, func(message transport.Message) error {
		switch message.Kind {
		case wire.KindBatch:
			start := time.Now()
			outline, _, err := batch.ReadOutline(message.Body)
			if err != nil || outline.Step != (timeline.Step{}) {
				return errors.Join(wire.Unexpected(message), err)
			}
			at = outline.After(at)
			if err := s.hold(&link, at, message.Body); err != nil {
				return err
			}
			ack := wire.Ack{Batches: 1, Stage: message.Took + time.Since(start), Receiving: message.Took}
			return link.conn.Send(wire.KindAck, ack.Append(nil))
		case wire.KindStable:
			return s.settle(&link, message.Body)
		case wire.KindBriefing:
			return nil
		}
		return wire.Unexpected(message)
	})
}

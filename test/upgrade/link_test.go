package upgrade

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/report"
	"rmirror/test/rig"
	"rmirror/transport"
)

// neighbour is a site that is at most one version from today's.
type neighbour struct {
	recording
	speaks   speaks
	messages map[string][]message
}

// neighbours returns the recorded sites, and one of the next version. That is today's,
// with a higher version in its greeting, and a new field in each JSON message.
func neighbours(t *testing.T) map[string]neighbour {
	load := func(r recording, versions speaks) neighbour {
		n := neighbour{recording: r, speaks: versions}
		check(t, json.Unmarshal(must(os.ReadFile(filepath.Join(r.dir, "link.json"))), &n.messages))
		return n
	}
	next := load(newest(t), speaks{transport.Version, transport.Version + 1})
	for _, messages := range next.messages {
		for i, m := range messages {
			if isJSON(m.Kind) {
				messages[i].Body = append([]byte(`{"novelty":[1],`), m.Body[1:]...)
			}
		}
	}
	all := map[string]neighbour{"next": next}
	for _, r := range recordings(t) {
		if link := r.version("link"); link+1 >= transport.Version {
			all[filepath.Base(r.dir)] = load(r, speaks{link, link})
		}
	}
	return all
}

func isJSON(kind byte) bool {
	return slices.Contains([]byte{hello, welcome, refusal, briefing, pin}, kind)
}

func ofKind(messages []message, kind byte) []message {
	return slices.DeleteFunc(slices.Clone(messages), func(m message) bool { return m.Kind != kind })
}

func TestARecordedPrimaryFeedsTodaysMirror(t *testing.T) {
	for name, n := range neighbours(t) {
		t.Run(name, func(t *testing.T) {
			s := n.unpack(t)
			s["b"].Start()
			for _, messages := range n.messages {
				mirror, err := shakeHands(must(net.Dial("tcp", s["b"].Listen)), n.speaks, true)
				check(t, err)
				check(t, playPrimary(mirror, messages))
				mirror.Close()
			}
			s.require(t, n.Mirrored)
		})
	}
}

// playPrimary sends what the primary sent, and awaits what it was told.
func playPrimary(mirror *peer, recorded []message) error {
	for _, m := range recorded {
		if m.FromMirror {
			continue
		}
		if err := mirror.send(m.Kind, m.Body); err != nil {
			return err
		}
	}
	for batches, answers := len(ofKind(recorded, batch)), ofKind(recorded, answer); batches > 0 || len(answers) > 0; {
		m, err := mirror.next()
		if err == nil {
			err = understood(m, recorded)
		}
		switch {
		case err != nil:
			return err
		case m.Kind == ack:
			count, _ := binary.Uvarint(m.Body)
			batches -= int(count)
		case m.Kind == answer && !bytes.Equal(m.Body, answers[0].Body):
			return fmt.Errorf("the answer is %x, and was %x", m.Body, answers[0].Body)
		case m.Kind == answer:
			answers = answers[1:]
		}
	}
	return nil
}

func TestTodaysPrimaryFeedsARecordedMirror(t *testing.T) {
	for name, n := range neighbours(t) {
		t.Run(name, func(t *testing.T) {
			a := n.unpack(t)["a"]
			stop := accept(t, func(raw net.Conn) {
				if primary, err := shakeHands(raw, n.speaks, false); err == nil {
					if err := playMirror(primary, n.messages); err != nil {
						t.Error(err)
					}
				}
			})
			defer stop()
			defer a.Kill()
			a.Start()
			for _, group := range mirroredGroups { // a question has a fresh salt, and so no recorded answer
				a.Wait(group)
			}
		})
	}
}

// playMirror answers as the mirror did, until the primary hangs up.
func playMirror(primary *peer, groups map[string][]message) error {
	var recorded []message
	for m, err := primary.next(); err == nil; m, err = primary.next() {
		if m.Kind == hello {
			recorded = groups[groupOf(m)]
		}
		if err := understood(m, recorded); err != nil {
			return err
		}
		var reply message
		switch m.Kind {
		case hello:
			reply = ofKind(recorded, welcome)[0]
		case batch:
			reply = ofKind(recorded, ack)[0]
			_, width := binary.Uvarint(reply.Body)
			reply.Body = append([]byte{1}, reply.Body[width:]...)
		}
		_ = primary.send(reply.Kind, reply.Body) // the next message shows a failure
	}
	return nil
}

// understood checks that today's message is like one that the recorded site received.
func understood(m message, recorded []message) error {
	like := ofKind(recorded, m.Kind)
	switch {
	case len(like) == 0:
		return fmt.Errorf("the recording has no message of kind %d, such as %.200q", m.Kind, m.Body)
	case m.Kind == batch && m.Body[0] != like[0].Body[0]:
		return fmt.Errorf("a batch has version %d, and the recorded site reads %d", m.Body[0], like[0].Body[0])
	case m.Kind == ack && varints(m.Body) != varints(like[0].Body):
		return fmt.Errorf("the ack %x has other fields than %x", m.Body, like[0].Body)
	case isJSON(m.Kind):
		return hasFields(m.Body, like[0].Body)
	}
	return nil
}

func varints(body []byte) int {
	return len(slices.DeleteFunc(bytes.Clone(body), func(b byte) bool { return b >= 0x80 }))
}

// hasFields checks that a JSON object still has the fields that it had.
func hasFields(today, recorded json.RawMessage) error {
	var has, had map[string]json.RawMessage
	if json.Unmarshal(recorded, &had) != nil {
		return nil // it is no object
	}
	if err := json.Unmarshal(today, &has); err != nil {
		return err
	}
	delete(had, "novelty")
	for name, value := range had {
		if has[name] == nil {
			return fmt.Errorf("%s lacks the field %s", today, name)
		}
		if err := hasFields(has[name], value); err != nil {
			return err
		}
	}
	return nil
}

func TestASiteTwoVersionsAheadIsRefusedByName(t *testing.T) {
	a := newest(t).unpack(t)["a"]
	defer accept(t, func(raw net.Conn) {
		_, _ = shakeHands(raw, speaks{transport.Version + 1, transport.Version + 2}, false) // it fails on both sides
	})()
	a.Start()
	rig.Eventually(t, func() error {
		if m := a.Group("spooled").Mirrors; len(m) == 0 || m[0].State != report.Failed || !strings.Contains(m[0].Reason, "upgrade the older one") {
			return fmt.Errorf("the mirror is %+v", m)
		}
		return nil
	})
}

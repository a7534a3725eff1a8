package effort

import (
	"testing"
	"time"

	"rmirror/internal/settings"
)

// busyStream brings 100 MiB a second to a link that takes it as it is.
type busyStream struct {
	chooser Chooser
	now     time.Time
	crowded bool
}

// fullBatches encodes batches that full effort shrinks by a ratio, and counts those that get it.
func (s *busyStream) fullBatches(batches int, ratio int64) (count int) {
	const bytes = 1 << 20
	for range batches {
		s.now = s.now.Add(10 * time.Millisecond)
		load := Load{Links: Links{Streaming: true, Connected: true, Slowest: 1e9}, Bytes: bytes, Opened: s.now, Crowded: s.crowded}
		chosen, encoded := s.chooser.ForStream(settings.Default(), load), int64(bytes)
		if chosen == full {
			count, encoded = count+1, bytes/ratio
		}
		s.chooser.Measured(chosen, bytes, encoded, 5*time.Millisecond)
	}
	return count
}

func TestFullEffortStaysWhileItPaysUnlessWritersWouldWait(t *testing.T) {
	s := busyStream{chooser: NewChooser()}
	if got := s.fullBatches(1000, 20); got != 1000 {
		t.Errorf("%d of 1000 batches got full effort, want all", got)
	}
	s.crowded = true
	if got := s.fullBatches(1000, 20); got != 0 {
		t.Errorf("%d batches got full effort while writers were about to wait", got)
	}
}

func TestFullEffortThatDoesNotPayIsOnlyTried(t *testing.T) {
	s := busyStream{chooser: NewChooser()}
	if got := s.fullBatches(1000, 2); got > 10 {
		t.Errorf("%d of 1000 batches got full effort, want at most 10", got)
	}
	if got := s.fullBatches(1000, 20); got < 1000-trialShare {
		t.Errorf("%d of 1000 batches got full effort once it paid", got)
	}
	s.fullBatches(100, 2)
	s.now = s.now.Add(time.Second)
	if got := s.fullBatches(100, 20); got != 100 {
		t.Errorf("%d of 100 batches got full effort after an idle spell, want all", got)
	}
}

func TestSmallBatchesThatAFlushWaitsForCrossALANAsTheyAre(t *testing.T) {
	lan := Links{Streaming: true, Connected: true, Farthest: time.Millisecond}
	far, slow := lan, lan
	far.Farthest, slow.Slowest = 40*time.Millisecond, 1e6
	for _, c := range []struct {
		ack  settings.Ack
		load Load
		want Effort
	}{
		{settings.AckMemory, Load{Links: lan, Bytes: 4096}, plain},
		{settings.AckLocal, Load{Links: lan, Bytes: 4096}, full},
		{settings.AckMemory, Load{Links: lan, Bytes: 1 << 20}, full},
		{settings.AckMemory, Load{Links: far, Bytes: 4096}, full},
		{settings.AckDisk, Load{Links: slow, Bytes: 4096}, full},
	} {
		s, chooser := settings.Default(), NewChooser()
		s.Ack = c.ack
		if got := chooser.ForStream(s, c.load); got != c.want {
			t.Errorf("%+v gets %v", c, got)
		}
	}
}

package settings

import (
	"errors"
	"fmt"
	"strconv"
)

// MaxMirrors bounds the mirrors of a group, and so its quorum.
const MaxMirrors = 16

// Quorum is how many peers a flush waits for: a number, or All.
type Quorum int

// All is LND's strict protocol, and Any its loose one.
const (
	All Quorum = 0
	Any Quorum = 1
)

// Of returns the number that the quorum is among some peers. It is never 0.
func (q Quorum) Of(peers int) int {
	if q == All {
		return max(peers, 1)
	}
	return int(q)
}

func (q Quorum) String() string {
	switch q {
	case All:
		return "all"
	case Any:
		return "any"
	}
	return strconv.Itoa(int(q))
}

func parseQuorum(text string) (Quorum, error) {
	for q := All; q <= MaxMirrors; q++ {
		if text == q.String() || q != All && text == strconv.Itoa(int(q)) {
			return q, nil
		}
	}
	return 0, fmt.Errorf("%.40q is not all, any, or a number from 1 to %d", text, MaxMirrors)
}

func (q Quorum) check() error {
	_, err := parseQuorum(q.String())
	return err
}

// MarshalText writes the quorum as it is typed.
func (q Quorum) MarshalText() ([]byte, error) { return []byte(q.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (q *Quorum) UnmarshalText(text []byte) (err error) {
	*q, err = parseQuorum(string(text))
	return err
}

// CheckPeers returns what is missing for flushes to reach their quorum, if anything is.
// Of the group's peers, memoryOnly have no disk.
func (s Settings) CheckPeers(peers, memoryOnly int) error {
	disks := peers - memoryOnly
	switch {
	case s.Ack == AckLocal && int(s.Quorum) <= max(peers, 1):
	case peers == 0 && s.Ack != AckLocal:
		return fmt.Errorf("--ack %s needs a peer, and the group would have none; add a mirror, or use --ack local", s.Ack)
	case int(s.Quorum) > peers:
		return fmt.Errorf("--quorum %s needs %d peers, and the group would have %d; add a mirror, or lower --quorum", s.Quorum, s.Quorum, peers)
	case s.Ack == AckDisk && disks == 0:
		return errors.New("--ack disk needs a mirror with a disk, and every peer is memory-only; add one, or use --ack memory")
	case s.Ack == AckDisk && int(s.Quorum) > disks:
		return fmt.Errorf("--ack disk with --quorum %s needs %d mirrors with disks, and the group would have %d besides its memory-only peers; add one, or lower --quorum",
			s.Quorum, s.Quorum, disks)
	}
	return nil
}

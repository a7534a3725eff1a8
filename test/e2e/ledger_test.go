package e2e

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"rmirror/internal/nbd"
	"rmirror/internal/timeline"
	"rmirror/test/rig"
)

const sectorSize = 512

// ledger is an endless series of numbered writes, made one after another. A seed
// decides the place and content of each, and every sector starts with its write's
// number. The highest number in a set of images therefore names the one prefix of the
// series that they can hold.
type ledger struct {
	t       *testing.T
	seed    uint64
	volumes []string
	// size is that of each volume, and longest that of the longest write.
	size, longest int64
	// dense makes every write incompressible. Otherwise half of them are mostly zeroes.
	dense bool

	answered atomic.Uint64 // the number of the last write that was answered
	bytes    atomic.Int64  // in those writes
}

// newLedger takes its seed from RMIRROR_TEST_SEED, if that is set.
func newLedger(t *testing.T, size int64, volumes ...string) *ledger {
	seed, err := strconv.ParseUint(os.Getenv("RMIRROR_TEST_SEED"), 10, 32)
	if err != nil {
		seed = uint64(rand.Uint32())
	}
	t.Logf("RMIRROR_TEST_SEED=%d", seed)
	return &ledger{t: t, seed: seed, volumes: volumes, size: size, longest: 16 * kib}
}

func (l *ledger) place(number uint64) (volume int, offset, length int64) {
	random := rand.New(rand.NewPCG(l.seed, number))
	length = (1 + random.Int64N(l.longest/sectorSize)) * sectorSize
	return random.IntN(len(l.volumes)), random.Int64N(1+(l.size-length)/sectorSize) * sectorSize, length
}

func (l *ledger) content(number uint64, length int64) []byte {
	data := noise(l.seed<<32|number, length)
	for sector := range slices.Chunk(data, sectorSize) {
		if binary.LittleEndian.PutUint64(sector, number); !l.dense && number%2 == 0 {
			clear(sector[32:])
		}
	}
	return data
}

// write goes on with the series on a site, until a write fails or more says no.
func (l *ledger) write(s *rig.Site, more func() bool) error {
	var clients []*nbd.Client
	for _, volume := range l.volumes {
		client, err := dial(s, volume)
		if err != nil {
			return err
		}
		defer client.Close()
		clients = append(clients, client)
	}
	for more() {
		number := l.answered.Load() + 1
		volume, offset, length := l.place(number)
		if _, err := clients[volume].WriteAt(l.content(number, length), offset); err != nil {
			return err
		}
		l.answered.Store(number)
		l.bytes.Add(length)
	}
	return nil
}

// writeBytes goes on with the series for at least that many bytes.
func (l *ledger) writeBytes(s *rig.Site, bytes int64) {
	l.t.Helper()
	end := l.bytes.Load() + bytes
	check(l.t, l.write(s, func() bool { return l.bytes.Load() < end }))
}

// start writes in the background, with a pause before each write that leaves the
// processors to the sites. stop returns why the writes had ended, if they had.
func (l *ledger) start(s *rig.Site, pause time.Duration) (stop func() error) {
	var stopping atomic.Bool
	ended := make(chan error, 1)
	go func() {
		ended <- l.write(s, func() bool {
			time.Sleep(pause)
			return !stopping.Load()
		})
	}()
	stop = sync.OnceValue(func() error {
		stopping.Store(true)
		return <-ended
	})
	l.t.Cleanup(func() { stopping.Store(true) })
	return stop
}

// awaitWrites waits until some more writes are answered.
func (l *ledger) awaitWrites(count uint64) {
	l.t.Helper()
	wanted := l.answered.Load() + count
	rig.Eventually(l.t, func() error {
		return unless(l.answered.Load() >= wanted, "the writes have stopped at number %d", l.answered.Load())
	})
}

// images returns the volumes as they are after a number of writes.
func (l *ledger) images(count uint64) (images [][]byte) {
	var owners [][]uint64
	for range l.volumes {
		images, owners = append(images, make([]byte, l.size)), append(owners, make([]uint64, l.size/sectorSize))
	}
	for number := uint64(1); number <= count; number++ {
		volume, offset, length := l.place(number)
		for sector := offset / sectorSize; sector < (offset+length)/sectorSize; sector++ {
			owners[volume][sector] = number
		}
	}
	for _, number := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(owners...)))) {
		if volume, offset, length := l.place(number); number > 0 {
			copy(images[volume][offset:], l.content(number, length))
		}
	}
	return images
}

// prefix returns how many writes a set of images holds, or an error if it is no prefix.
func (l *ledger) prefix(images ...[]byte) (count uint64, err error) {
	for _, image := range images {
		for sector := range slices.Chunk(image, sectorSize) {
			count = max(count, binary.LittleEndian.Uint64(sector))
		}
	}
	if count > l.answered.Load()+1 {
		return 0, fmt.Errorf("a sector has the number %d, and only %d writes were answered", count, l.answered.Load())
	}
	for i, want := range l.images(count) {
		if err := compare(images[i], want); err != nil {
			return 0, fmt.Errorf("%s is not as it was after write %d: %w", l.volumes[i], count, err)
		}
	}
	return count, nil
}

// restored checks that a site restores a prefix, and returns its length and point.
// With several volumes it tries until all have the same point, so the site must come to rest.
func (l *ledger) restored(s *rig.Site) (count uint64, point timeline.Point) {
	l.t.Helper()
	images, points := make([][]byte, len(l.volumes)), make([]timeline.Point, len(l.volumes))
	rig.Eventually(l.t, func() error {
		for i, volume := range l.volumes {
			images[i], points[i] = restore(l.t, s, volume)
		}
		return unless(slices.Min(points) == slices.Max(points), "the volumes have the points %v", points)
	})
	count, err := l.prefix(images...)
	check(l.t, err)
	return count, points[0]
}

// requireAllOn checks that a site restores every write that was answered.
func (l *ledger) requireAllOn(s *rig.Site) {
	l.t.Helper()
	if count, point := l.restored(s); count != l.answered.Load() {
		l.t.Fatalf("point %d holds %d writes of %d", point, count, l.answered.Load())
	}
}

// resume checks that a primary serves every write that was answered. It may also hold
// the one that was under way, and the series then goes on after that.
func (l *ledger) resume(s *rig.Site) {
	l.t.Helper()
	var images [][]byte
	for _, volume := range l.volumes {
		images = append(images, read(l.t, s, volume))
	}
	count, err := l.prefix(images...)
	check(l.t, err)
	if count < l.answered.Load() {
		l.t.Fatalf("the primary holds %d writes, and %d were answered", count, l.answered.Load())
	}
	l.answered.Store(count)
}

func TestLedgerRejectsImagesThatAreNoPrefix(t *testing.T) {
	l := newLedger(t, mib, "one", "two")
	l.answered.Store(200)
	early, late := l.images(100), l.images(200)
	if count, err := l.prefix(early...); count != 100 || err != nil {
		t.Errorf("100 writes count as %d: %v", count, err)
	}
	if _, err := l.prefix(early[0], late[1]); err == nil {
		t.Error("volumes of two different points pass")
	}
	late[0][mib/2+100] ^= 1
	if _, err := l.prefix(late...); err == nil {
		t.Error("a flipped bit passes")
	}
}

package journal

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/sim"
)

const testCapacity = 64 << 10

func create(t testing.TB, fsys disk.FS, path string) (*Journal, Position) {
	t.Helper()
	from, err := Create(fsys, path, testCapacity)
	if err != nil {
		t.Fatal(err)
	}
	j, err := Open(fsys, path, disk.ReadWrite, from)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { j.Close() })
	return j, from
}

func writeRecord(fill byte) Record {
	return Record{Kind: Write, Extent: block.Span(1, int64(fill)*block.Size, 1), Data: bytes.Repeat([]byte{fill}, block.Size), Last: true}
}

func replayed(path string, from Position) (records []Record, err error) {
	j, err := Open(disk.OS{}, path, disk.ReadOnly, from)
	if err != nil {
		return nil, err
	}
	defer j.Close()
	err = j.Replay(from, func(r Record, _, _ Position) error {
		r.Data = bytes.Clone(r.Data)
		records = append(records, r)
		return nil
	})
	return records, err
}

// sample returns a journal's file, with records of each kind that are synced and vouched for.
func sample(t testing.TB) (path string, from Position, records []Record, length int64) {
	path = filepath.Join(t.TempDir(), "journal")
	j, from := create(t, disk.OS{}, path)
	records = []Record{writeRecord(1), {Kind: Zero, Extent: block.Span(1, 0, 1<<40)}, {Kind: Seal, Data: []byte("head"), Last: true}}
	if err := errors.Join(j.Append(records, Ordinary), j.Sync(), j.Vouch()); err != nil {
		t.Fatal(err)
	}
	return path, from, records, j.Head().Offset
}

func TestDamageBeforeTheVoucherIsReportedAndATornTailIsNot(t *testing.T) {
	path, from, records, length := sample(t)
	good, _ := os.ReadFile(path)
	try := func(offsets ...int64) ([]Record, error) {
		bad := bytes.Clone(good)
		for _, offset := range offsets {
			bad[offset] ^= 0x10
		}
		if err := os.WriteFile(path, bad, 0o600); err != nil {
			t.Fatal(err)
		}
		return replayed(path, from)
	}
	for offset := int64(0); offset < length; offset += 7 {
		if _, err := try(ringOffset + offset); !errors.Is(err, disk.ErrDamaged) {
			t.Fatalf("a flipped byte at %d: %v", offset, err)
		}
	}
	if got, err := try(voucherOffset, ringOffset+length-1); err != nil || !reflect.DeepEqual(got, records[:1]) {
		t.Errorf("with a torn last transaction, replay gives %d records: %v", len(got), err)
	}
}

func TestTheRingWrapsAndNeverOverwritesItsTail(t *testing.T) {
	path := filepath.Join(t.TempDir(), "journal")
	j, from := create(t, disk.OS{}, path)
	var live []Record
	var ends []Position
	for i := 0; i < 100; {
		record := writeRecord(byte(i))
		if err := j.Append([]Record{record}, Ordinary); errors.Is(err, ErrNoRoom) {
			from, live, ends = ends[2], live[3:], ends[3:]
			j.Trim(from)
			continue
		} else if err != nil {
			t.Fatal(err)
		}
		live, ends, i = append(live, record), append(ends, j.Head()), i+1
		err := j.Sync() // so that new space is filled ahead
		if err == nil && i%23 == 0 {
			j.Close()
			j, err = Open(disk.OS{}, path, disk.ReadWrite, from)
		}
		if err != nil {
			t.Fatal(err)
		}
		if got, err := replayed(path, from); err != nil || !reflect.DeepEqual(got, live) {
			t.Fatalf("after %d records, replay gives %d of %d: %v", i, len(got), len(live), err)
		}
	}
	if stat, _ := os.Stat(path); stat.Size() > ringOffset+testCapacity {
		t.Errorf("the file has grown to %d bytes", stat.Size())
	}
}

func TestARecordBeyondALostOneNeverComesBack(t *testing.T) {
	// Whatever the next run writes first, one of these lengths makes it end where the stale record begins.
	for shorter := range 2 * recordSize {
		path := filepath.Join(t.TempDir(), "journal")
		j, from := create(t, disk.OS{}, path)
		lost := j.Head().Offset
		err := j.Append([]Record{{Kind: Seal, Data: make([]byte, 100), Last: true}, writeRecord(1)}, Ordinary)
		if err = errors.Join(err, j.file.Write(ringOffset+lost, make([]byte, recordSize))); err != nil {
			t.Fatal(err)
		}
		if j, err = Open(disk.OS{}, path, disk.ReadWrite, from); err != nil {
			t.Fatal(err)
		}
		err = j.Append([]Record{{Kind: Seal, Data: make([]byte, 100-shorter), Last: true}}, Ordinary)
		if err = errors.Join(err, j.Close()); err != nil {
			t.Fatal(err)
		}
		if got, err := replayed(path, from); err != nil || len(got) != 1 {
			t.Fatalf("replay gives %d records, not one: %v", len(got), err)
		}
	}
}

func TestARecoveryThatIsCutShortAfterItsWrapBringsNothingBack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "journal")
	j, _ := create(t, disk.OS{}, path)
	if err := j.Append([]Record{writeRecord(1), writeRecord(2)}, Ordinary); err != nil {
		t.Fatal(err)
	}
	from := j.Head()
	err := j.Append([]Record{{Kind: Seal, Data: []byte("lost"), Last: true}}, Ordinary)
	j.Trim(from)
	err = errors.Join(err, j.Append([]Record{{Kind: Seal, Data: []byte("beyond"), Last: true}}, Ordinary))
	if err != nil || j.Head().Offset < testCapacity {
		t.Fatalf("the ring has not wrapped: %v", err)
	}
	beyond, voucher := make([]byte, 2*recordSize), make([]byte, voucherSize)
	err = errors.Join(disk.ReadPadded(j.file, beyond, ringOffset), j.file.Write(ringOffset+from.Offset, make([]byte, recordSize)))

	recovered, openErr := Open(disk.OS{}, path, disk.ReadWrite, from)
	if err = errors.Join(err, openErr); err != nil || recovered.Head().Offset < testCapacity {
		t.Fatalf("the recovery has not wrapped: %v", err)
	}
	// Of what it has written, only the wrap is kept.
	if err := errors.Join(recovered.Close(), j.file.Write(ringOffset, beyond), j.file.Write(voucherOffset, voucher)); err != nil {
		t.Fatal(err)
	}
	if got, err := replayed(path, from); err != nil || len(got) > 0 {
		t.Fatalf("replay gives %v: %v", got, err)
	}
}

func TestConcurrentFlushesShareSyncs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := sim.NewDisk(1, 10*time.Millisecond)
		j, _ := create(t, d.Start(), "/journal")
		d.SetTrap(&sim.Trap{On: sim.Sync, Skip: 2, Spring: func() error { return errors.New("a third sync") }})
		var flushes sync.WaitGroup
		for i := range 10 {
			if err := j.Append([]Record{writeRecord(byte(i))}, Ordinary); err != nil {
				t.Fatal(err)
			}
			flushes.Go(func() {
				if err := j.Sync(); err != nil {
					t.Error(err)
				}
			})
		}
		flushes.Wait()
	})
}

func TestAFailedSyncIsFinal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := sim.NewDisk(1, time.Millisecond)
		j, _ := create(t, d.Start(), "/journal")
		d.SetTrap(&sim.Trap{On: sim.Sync, Spring: func() error { return errors.New("once") }})
		if err := j.Append([]Record{writeRecord(1)}, Ordinary); err != nil {
			t.Fatal(err)
		}
		if first := j.Sync(); first == nil || j.Sync() == nil || j.Append([]Record{writeRecord(2)}, Urgent) == nil {
			t.Error("the journal went on")
		}
	})
}

// Whatever is written over a journal, it is refused or gives a prefix of its records.
func FuzzReplay(f *testing.F) {
	path, from, records, length := sample(f)
	good, _ := os.ReadFile(path)
	good = good[:ringOffset+length]
	f.Add(uint16(12), []byte{0, 0, 1}, false)
	f.Add(uint16(ringOffset+length), good[ringOffset:], false)
	f.Add(uint16(ringOffset+recordSize+4), []byte{0xff, 0xff, 0xff, 0x7f}, true)
	f.Fuzz(func(t *testing.T, offset uint16, junk []byte, dropVoucher bool) {
		file := append(bytes.Clone(good), make([]byte, 64<<10)...)
		if copy(file[offset:], junk); dropVoucher {
			clear(file[voucherOffset:][:voucherSize])
		}
		path := filepath.Join(t.TempDir(), "journal")
		if err := os.WriteFile(path, file, 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := replayed(path, from)
		if err == nil && len(got) > 0 && (len(got) > len(records) || !reflect.DeepEqual(got, records[:len(got)])) {
			t.Errorf("replay gives records that were never written: %+v", got)
		}
	})
}

// A record with a right checksum may still hold anything.
func FuzzParseRecord(f *testing.F) {
	for _, r := range []Record{writeRecord(1), {Kind: Zero}, {Kind: Seal, Data: []byte("head")}, {Kind: start, salt: 7}} {
		f.Add(append(r.appendHeader(nil, Position{}), r.Data...)[4:])
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		if len(body) < recordSize-4 {
			return
		}
		summed := withChecksum(bytes.Clone(body))
		if r, ok := parseRecord(append(summed[len(body):], body...)); ok && r.Kind == Write && r.Extent.Bytes() != int64(len(r.Data)) {
			t.Errorf("%d bytes are to fill %v", len(r.Data), r.Extent)
		}
	})
}

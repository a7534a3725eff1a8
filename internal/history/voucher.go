package history

import (
	"encoding/binary"
	"path/filepath"

	"rmirror/internal/disk"
)

// Version is the version of the voucher and the runs. The segments go by the voucher's.
const Version = 1

// voucher tells damage to the log's end from a torn write, and a pruned segment from a
// lost one. It is overwritten in place, within one sector.
//
//	0   magic     "RMUNDO\n\0"
//	8   version   u32
//	12  sequence  u64, of the last batch that is whole and synced, or 0
//	20  synced    u64, the position at which that batch ends
//	28  floor     u64, the position before which segments are garbage
//	36  checksum  u32, CRC-32C of the bytes before it
type voucher struct {
	sequence      Sequence
	synced, floor position
}

const (
	voucherName  = "voucher"
	voucherMagic = "RMUNDO\n\x00"
	voucherBytes = 40
)

func (l *Log) voucherPath() string { return filepath.Join(l.dir, voucherName) }

// loadVoucher leaves the voucher zero if there is none, or a bad one.
func (l *Log) loadVoucher(mode disk.Mode) error {
	file, err := l.fs.Open(l.voucherPath(), mode)
	if disk.IsMissing(err) {
		return nil
	} else if err != nil {
		return err
	}
	l.voucherFile = file
	data := make([]byte, voucherBytes)
	if err := disk.ReadPadded(file, data, 0); err != nil {
		return err
	}
	if string(data[:8]) != voucherMagic || checksum(data[:36]) != binary.LittleEndian.Uint32(data[36:]) {
		return nil
	}
	if version := binary.LittleEndian.Uint32(data[8:]); version > Version {
		return disk.NewerFormat(l.voucherPath(), version, Version)
	}
	field := func(offset int) uint64 { return binary.LittleEndian.Uint64(data[offset:]) }
	l.voucher = voucher{Sequence(field(12)), position(field(20)), position(field(28))}
	return nil
}

// vouch changes the voucher. It survives the daemon's death, and if durable power loss.
func (l *Log) vouch(durable bool, change func(*voucher)) (err error) {
	l.vouching.Take()
	defer l.vouching.Done()
	if l.voucherFile == nil {
		if l.voucherFile, err = l.fs.Open(l.voucherPath(), disk.Create); err != nil {
			return err
		}
	}
	next := l.voucher
	change(&next)
	data := binary.LittleEndian.AppendUint32([]byte(voucherMagic), Version)
	for _, field := range [...]uint64{uint64(next.sequence), uint64(next.synced), uint64(next.floor)} {
		data = binary.LittleEndian.AppendUint64(data, field)
	}
	if err := l.voucherFile.Write(0, binary.LittleEndian.AppendUint32(data, checksum(data))); err != nil {
		return err
	}
	if l.voucher = next; durable {
		return l.voucherFile.Sync()
	}
	return nil
}

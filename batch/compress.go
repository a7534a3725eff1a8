package batch

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"

	"rmirror/internal/codec"
	"rmirror/internal/delta"
)

// Compression names a way to compress a batch.
type Compression uint8

// The kinds of compression, fastest first.
const (
	None Compression = iota
	LZ4
	Zstd
)

// minCompressed is the shortest stream that may repay a compressor's own framing.
const minCompressed = 48

// compressor makes streams, which stay valid until its next reset.
type compressor struct {
	lz4 lz4.Compressor
	out bytes.Buffer
}

func (c *compressor) reset() { c.out.Reset() }

// compress returns data as a stream: as it is, unless compression saves enough
// to be worth undoing.
func (c *compressor) compress(data []byte, how Compression) stream {
	verbatim := stream{None, len(data), data}
	if how == None || len(data) < minCompressed {
		return verbatim
	}
	if how == Zstd && delta.LooksRandom(data) {
		how = LZ4 // only repeats can help, and LZ4 is quicker to find none
	}
	worthwhile := len(data) - len(data)/128 - 8
	start := c.out.Len()
	var ok bool
	if how == LZ4 {
		ok = c.writeLZ4(data, worthwhile)
	} else {
		ok = c.writeZstd(data)
	}
	if stored := c.out.Bytes()[start:]; ok && len(stored) <= worthwhile {
		return stream{how, len(data), stored}
	}
	c.out.Truncate(start)
	return verbatim
}

func (c *compressor) writeLZ4(data []byte, limit int) bool {
	c.out.Grow(limit)
	room := c.out.AvailableBuffer()[:limit]
	n, err := c.lz4.CompressBlock(data, room)
	if err != nil || n == 0 {
		return false // it does not fit
	}
	c.out.Write(room[:n])
	return true
}

func (c *compressor) writeZstd(data []byte) bool {
	encoder, release := zstdEncoders.take()
	defer release.Unlock()
	// Unlike EncodeAll, the streaming calls use no channel. See shelf.
	encoder.ResetContentSize(&c.out, int64(len(data)))
	_, err := encoder.Write(data)
	return err == nil && encoder.Close() == nil
}

// decompress fills into, which has the stream's size.
func (s stream) decompress(into []byte) error {
	var n int
	var err error
	switch s.compression {
	case None:
		n = copy(into, s.stored)
	case LZ4:
		n, err = lz4.UncompressBlock(s.stored, slices.Clip(into))
	case Zstd:
		n, err = decompressZstd(s.stored, slices.Clip(into))
	}
	switch {
	case err != nil:
		return fmt.Errorf("%w: a part does not decompress to its stated size: %w", codec.ErrMalformed, err)
	case n != len(into):
		return fmt.Errorf("%w: a part decompresses to %d bytes, not its stated %d", codec.ErrMalformed, n, len(into))
	}
	return nil
}

func decompressZstd(stored, into []byte) (int, error) {
	decoder, release := zstdDecoders.take()
	defer release.Unlock()
	out, err := decoder.DecodeAll(stored, into[:0])
	copy(into, out) // free, unless the decoder moved to a buffer of its own
	return len(out), err
}

var (
	zstdEncoders = newShelf(func() (*zstd.Encoder, error) {
		return zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithEncoderLevel(zstd.SpeedFastest),
			zstd.WithWindowSize(delta.PartSize), zstd.WithLowerEncoderMem(true), zstd.WithAllLitEntropyCompression(true))
	})
	zstdDecoders = newShelf(func() (*zstd.Decoder, error) {
		return zstd.NewReader(nil, zstd.WithDecoderConcurrency(1),
			zstd.WithDecoderMaxMemory(delta.PartSize), zstd.WithDecodeAllCapLimit(true))
	})
)

// shelf lends out a fixed number of coders, which bounds their memory. A coder
// takes that memory when it is first used, and a borrower only computes.
//
// Coders are made at start-up because a zstd decoder holds a channel, and one
// made within a testing/synctest bubble cannot be used outside it. No one ever
// waits on that channel, as a coder has one borrower at a time.
type shelf[Coder any] struct {
	coders [shelfSize]Coder
	lent   [shelfSize]sync.Mutex
	waits  atomic.Uint32
}

const shelfSize = 8

func newShelf[Coder any](build func() (Coder, error)) *shelf[Coder] {
	s := new(shelf[Coder])
	for i := range s.coders {
		var err error
		if s.coders[i], err = build(); err != nil {
			panic(err) // the options are constants
		}
	}
	return s
}

// take returns a coder, and the lock to release when done with it.
func (s *shelf[Coder]) take() (Coder, *sync.Mutex) {
	for i := range s.coders {
		if s.lent[i].TryLock() {
			return s.coders[i], &s.lent[i]
		}
	}
	i := s.waits.Add(1) % shelfSize
	s.lent[i].Lock()
	return s.coders[i], &s.lent[i]
}

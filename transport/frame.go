package transport

import (
	"errors"
	"sync"

	"github.com/flynn/noise"
)

// A message is a header frame and then its body, in frames of frameSize bytes but
// for the last. A frame is ciphertext and a 16-byte tag; its nonce counts the frames
// in its direction. Nothing after the handshake is in the clear.
//
//	header: 0  kind    u8
//	        1  length  u32, little-endian, of the body
const (
	headerSize = 5
	tagSize    = 16
	frameSize  = 256 << 10

	// framesPerKey rekeys each direction after at most 16 GiB.
	framesPerKey = 1 << 16
	// maxWorkers bounds the frames that are sealed or opened at once.
	maxWorkers = 8
)

var errForged = errors.New("a frame failed authentication: it was changed on the way")

// direction hands out the keys and nonces of one direction, in order.
type direction struct {
	state *noise.CipherState
	count uint64
}

// frame is a place in the order. Frames can be sealed or opened in parallel.
type frame struct {
	cipher noise.Cipher
	nonce  uint64
	plain  []byte
	sealed []byte
}

// next fixes the place of a frame. Its ciphertext goes at the start of room.
func (d *direction) next(plain, room []byte) frame {
	if d.count > 0 && d.count%framesPerKey == 0 {
		d.state.Rekey()
	}
	d.count++
	return frame{d.state.Cipher(), d.count - 1, plain, room[:len(plain)+tagSize]}
}

// split gives up to workers frames of a body their places, side by side in room.
func (d *direction) split(body, room []byte, workers int) (frames []frame, rest []byte, used int) {
	for len(body) > 0 && len(frames) < workers {
		size := min(len(body), frameSize)
		frames = append(frames, d.next(body[:size], room[used:]))
		body, used = body[size:], used+size+tagSize
	}
	return frames, body, used
}

func (f frame) seal() error {
	f.cipher.Encrypt(f.sealed[:0], f.nonce, nil, f.plain)
	return nil
}

func (f frame) open() error {
	if _, err := f.cipher.Decrypt(f.plain[:0], f.nonce, nil, f.sealed); err != nil {
		return errForged
	}
	return nil
}

// inParallel works on the first frame itself, and on each other in a goroutine.
func inParallel(frames []frame, work func(frame) error) error {
	if len(frames) == 0 {
		return nil
	}
	var failures [maxWorkers]error
	var others sync.WaitGroup
	for i := 1; i < len(frames); i++ {
		others.Go(func() { failures[i] = work(frames[i]) })
	}
	failures[0] = work(frames[0])
	others.Wait()
	return errors.Join(failures[:]...)
}

var roomPool sync.Pool

// borrowRoom returns space for the ciphertext of a header and of as much of a body
// as workers take at once.
func borrowRoom(bodySize, workers int) (room []byte, giveBack func()) {
	size := headerSize + tagSize + min(bodySize, workers*frameSize) + workers*tagSize
	if size <= 4<<10 {
		return make([]byte, size), func() {}
	}
	pooled, _ := roomPool.Get().(*[]byte)
	if pooled == nil || len(*pooled) < size {
		pooled = new(make([]byte, headerSize+tagSize+workers*(frameSize+tagSize)))
	}
	return *pooled, func() { roomPool.Put(pooled) }
}

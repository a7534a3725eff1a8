package nbd

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"syscall"
	"testing"
	"testing/synctest"

	"rmirror/internal/block"
)

func TestPipelinedWritesOfAnySizeLandInOrder(t *testing.T) {
	seed := rand.Uint64()
	t.Logf("seed %d", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	const size = 4 << 20
	export, model := newMemoryExport(size), make([]byte, size)
	p := connect(t, export)

	var requests []request
	want := outcomes{}
	for name := range cookie(1000) {
		lengths := []int64{1 + random.Int64N(9000), narrowSize - 2 + random.Int64N(4), 1 + random.Int64N(2*wideSize)}
		length := lengths[max(0, random.IntN(10)-7)]
		kind := []command{commandWrite, commandTrim, commandWriteZeroes}[max(0, random.IntN(10)-7)]
		r := newRequest(kind, name, random.Int64N(size-length), length)
		part := model[r.Offset:r.End()]
		clear(part[copy(part, encode(r)[headerSize:]):])
		requests, want[name] = append(requests, r), success
	}
	go func() {
		for stream := encode(requests...); len(stream) > 0; {
			n, err := p.Write(stream[:min(len(stream), 1+random.IntN(100_000))])
			if err != nil {
				return // the replies will be missed
			}
			stream = stream[n:]
		}
	}()
	p.expect(want)

	p.send(newRequest(commandRead, 1, 0, size))
	if !bytes.Equal(p.expect(outcomes{1: success})[1], model) {
		t.Fatal("the export differs from the writes applied in order")
	}
}

func TestBadRequestsAreRefusedAndTheNextIsServed(t *testing.T) {
	const size = 2 * maxPayload
	export := newMemoryExport(size)
	p := connect(t, export)
	for name, c := range map[string]struct {
		request
		want errno
	}{
		"read past the end":      {newRequest(commandRead, 1, size-1, 2), errnoInvalid},
		"trim past the end":      {newRequest(commandTrim, 1, size, 1), errnoInvalid},
		"write past the end":     {newRequest(commandWrite, 1, size-1, 100_000), errnoNoSpace},
		"zeroes past the end":    {newRequest(commandWriteZeroes, 1, 0, math.MaxUint32), errnoNoSpace},
		"offset over 2^63":       {newRequest(commandWrite, 1, -1, 2), errnoNoSpace},
		"end over 2^63":          {newRequest(commandRead, 1, math.MaxInt64, 2), errnoInvalid},
		"empty write":            {newRequest(commandWrite, 1, 0, 0), errnoInvalid},
		"oversized read":         {newRequest(commandRead, 1, 0, maxPayload+1), errnoInvalid},
		"oversized write":        {newRequest(commandWrite, 1, 0, maxPayload+1), errnoInvalid},
		"unknown command":        {newRequest(99, 1, 0, 512), errnoInvalid},
		"unknown flag":           {newRequest(commandWrite, 1, 0, 512).with(1 << 9), errnoInvalid},
		"flag that needs chunks": {newRequest(commandRead, 1, 0, 512).with(flagDontFragment), errnoInvalid},
		"status without context": {newRequest(commandBlockStatus, 1, 0, 512), errnoInvalid},
	} {
		t.Log(name)
		p.send(c.request, newRequest(commandRead, 2, size-1, 1))
		p.expect(outcomes{1: c.want, 2: success})
	}
	applies, _ := export.calls()
	equal(t, "calls of Apply", applies, 0)
}

func TestWritesThatArriveTogetherShareOneApplyAndOneFlush(t *testing.T) {
	export := newMemoryExport(1 << 20)
	p := connect(t, export)
	p.send(
		newRequest(commandWrite, 1, 0, 512).with(flagFUA),
		newRequest(commandTrim, 2, 512, 512),
		newRequest(commandFlush, 3, 0, 0),
		newRequest(commandWriteZeroes, 4, 1024, 512).with(flagFUA|flagNoHole),
		newRequest(commandWrite, 5, 2048, 512).with(flagFUA),
	)
	p.expect(outcomes{1: success, 2: success, 3: success, 4: success, 5: success})
	applies, flushes := export.calls()
	equal(t, "calls of Apply", applies, 1)
	equal(t, "calls of Flush", flushes, 1)
}

func TestAFlushInProgressHoldsUpNothingAndCoversNothingLater(t *testing.T) {
	export, flush := newMemoryExport(1<<20), newGate()
	export.beforeFlush = flush.pass
	p := connect(t, export)
	defer flush.open()

	p.send(newRequest(commandWrite, 1, 0, 512).with(flagFUA))
	<-flush.reached
	p.send(newRequest(commandWrite, 2, 0, 512).with(flagFUA), newRequest(commandWrite, 3, 0, 512), newRequest(commandRead, 4, 0, 1))
	p.expect(outcomes{3: success, 4: success})

	flush.open()
	p.expect(outcomes{1: success, 2: success})
	_, flushes := export.calls()
	equal(t, "calls of Flush", flushes, 2)
}

func TestASlowReadHoldsUpNothing(t *testing.T) {
	export, slow := newMemoryExport(1<<20), newGate()
	export.beforeRead = func(offset int64) error {
		if offset == 0 {
			return slow.pass()
		}
		return nil
	}
	p := connect(t, export)
	defer slow.open()

	p.send(newRequest(commandRead, 1, 1, 9), newRequest(commandRead, 2, 0, 9), newRequest(commandRead, 3, 1, 9), newRequest(commandWrite, 4, 0, 9))
	p.expect(outcomes{1: success, 3: success, 4: success})
	slow.open()
	p.expect(outcomes{2: success})
}

func TestAFailureCostsOnlyItsOwnRequest(t *testing.T) {
	failures := map[int64]error{1: syscall.ENOSPC, 2: fmt.Errorf("journal: %w", syscall.EDQUOT), 4: syscall.EFBIG, 5: errors.New("on fire")}
	export := newMemoryExport(8)
	export.beforeChange = func(c block.Change) error { return failures[c.Offset] }
	export.beforeRead = func(offset int64) error { return failures[offset] }
	export.beforeFlush = func() error { return syscall.EBADF }
	p := connect(t, export)

	var requests []request
	for name := range cookie(7) {
		requests = append(requests, newRequest(commandWrite, name, int64(name), 1))
	}
	p.send(append(requests, newRequest(commandRead, 7, 5, 1), newRequest(commandTrim, 8, 7, 1).with(flagFUA))...)
	p.expect(outcomes{0: success, 1: errnoNoSpace, 2: errnoNoSpace, 3: success, 4: errnoNoSpace, 5: errnoIO, 6: success, 7: errnoIO, 8: errnoIO})
	equal(t, "content", string(export.content()), "\x00\x00\x00\x03\x00\x00\x06\x00")
}

func TestAnExportThatIsGoneNeverAnswers(t *testing.T) {
	gone := fmt.Errorf("vg: %w", ErrGone)
	for _, kind := range []command{commandRead, commandWrite, commandFlush} {
		export := newMemoryExport(512)
		export.beforeRead = func(int64) error { return gone }
		export.beforeChange = func(block.Change) error { return gone }
		export.beforeFlush = func() error { return gone }
		p := connect(t, export)
		p.send(newRequest(kind, 1, 0, 512))
		p.expectClosed()
	}
}

func TestDoneClosesAnIdleConnection(t *testing.T) {
	export := newMemoryExport(512)
	p := connect(t, export)
	close(export.done)
	p.expectClosed()
}

func TestNoWriteLandsAfterTheClientSeesItsConnectionClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		export, write := newMemoryExport(512), newGate()
		export.beforeChange = func(block.Change) error { return write.pass() }
		export.beforeRead = func(int64) error { <-write.reached; return ErrGone }
		ours, theirs := net.Pipe()
		go newTestServer(t, export).ServeConn(theirs, export)
		p := newPeer(t, ours)
		p.send(newRequest(commandRead, 1, 0, 1))
		p.send(newRequest(commandWrite, 2, 0, 1))

		atClose := make(chan []byte)
		go func() {
			_, _ = io.Copy(io.Discard, p)
			atClose <- export.content()
		}()
		synctest.Wait()
		write.open()
		equal(t, "the written byte when the connection closed", (<-atClose)[0], 2)
	})
}

func TestAConnectionSeesItsExportGrow(t *testing.T) {
	export := newMemoryExport(512)
	p := connect(t, export)
	p.send(newRequest(commandWrite, 1, 512, 512))
	p.expect(outcomes{1: errnoNoSpace})
	export.locked(func() { export.data = make([]byte, 1024) })
	p.send(newRequest(commandWrite, 1, 512, 512))
	p.expect(outcomes{1: success})
}

func TestRequestsBeforeTheEndOfTheStreamAreAnswered(t *testing.T) {
	for name, ending := range map[string][]byte{
		"disconnect": encode(newRequest(commandDisconnect, 0, 0, 0)),
		"bad magic":  make([]byte, headerSize),
	} {
		t.Log(name)
		p := connect(t, newMemoryExport(512))
		p.put(append(encode(newRequest(commandWrite, 1, 0, 512), newRequest(commandFlush, 2, 0, 0)), ending...))
		p.expect(outcomes{1: success, 2: success})
		p.expectClosed()
	}
}

func TestAWriteThatIsCutShortChangesNothing(t *testing.T) {
	for _, length := range []int64{512, 1 << 20} {
		export := newMemoryExport(1 << 20)
		p := connect(t, export)
		p.put(encode(newRequest(commandWrite, 1, 0, length))[:headerSize+length-1])
		must(t, p.Conn.(*net.UnixConn).CloseWrite())
		p.expectClosed()
		applies, _ := export.calls()
		equal(t, "calls of Apply", applies, 0)
	}
}

func TestDescribeJoinsClipsAndStops(t *testing.T) {
	span := block.Range{Offset: 10, Length: 90}
	allocated := []block.Range{{Offset: 0, Length: 20}, {Offset: 20, Length: 10}, {Offset: 50, Length: 5}}
	const all = "0000001400000000" + "0000001400000003" + "0000000500000000" + "0000002d00000003"
	equal(t, "all runs", fmt.Sprintf("%x", describe(span, allocated, 9)), all)
	equal(t, "one run", fmt.Sprintf("%x", describe(span, allocated, 1)), all[:16])
}

// oneByOne is an export that stops after each change.
type oneByOne struct{ *memoryExport }

func (e oneByOne) Apply(changes []block.Change) (int, error) {
	return e.memoryExport.Apply(changes[:1])
}

func TestWritesAreAnsweredWhenTheExportStopsShortOfARound(t *testing.T) {
	export, held := newMemoryExport(512), newGate()
	defer held.open()
	export.beforeChange = func(c block.Change) error {
		if c.Offset == 2 {
			return held.pass()
		}
		return nil
	}
	p := connect(t, oneByOne{export})
	p.send(newRequest(commandWrite, 1, 0, 1), newRequest(commandWrite, 2, 1, 1).with(flagFUA), newRequest(commandWrite, 3, 2, 1))
	p.expect(outcomes{1: success, 2: success})
	_, flushes := export.calls()
	equal(t, "flushes", flushes, 1)
	held.open()
	p.expect(outcomes{3: success})
	equal(t, "the content", string(export.content()[:3]), "\x01\x02\x03")
}

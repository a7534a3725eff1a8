//go:build bench

package bench

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"rmirror/internal/units"
	"rmirror/test/guest"
	"rmirror/test/rig"
)

// lossCase is one row of TestLoss.
type lossCase struct {
	// congestion is TCP's congestion control.
	congestion  string
	lossPercent float64
}

func (c lossCase) String() string { return fmt.Sprint(c.congestion, "-", c.lossPercent) }

const usualLossCases = "cubic-0,cubic-0.1,cubic-1,bbr-1"

var (
	lossyLink = wan{bytesPerSecond: 20 * megabit, roundTrip: wanRoundTrip}
	// lightLoad is in bytes a second.
	lightLoad = lossyLink.bytesPerSecond / 20
)

// TestLoss measures the rate and the lag over a link that drops packets, which is what
// forward error correction could improve.
func TestLoss(t *testing.T) {
	var all []lossCase
	for _, congestion := range []string{"cubic", "bbr"} {
		for _, percent := range []float64{0, 0.1, 1, 3} {
			all = append(all, lossCase{congestion, percent})
		}
	}
	rows := choose(t, cmp.Or(*sideNames, usualLossCases), all)
	if !guest.Inside() {
		runInGuest(t, newGuest(t), rig.TempDir(t))()
		return
	}
	prepareLoopback(t)
	execute(t, "modprobe", "tcp_bbr")
	length := 3 * *lapTime / 2
	laps := takeTurns(t, "loss", rows, func(t *testing.T, c lossCase) lap { return c.measure(t, length) })

	tb := table{
		title: "Loss on a link of " + lossyLink.String(),
		note: fmt.Sprintf("In a guest, with incompressible data. The lag is watched for %v under writes of %s. The rate is the payload\n"+
			"that TCP then delivers in %[1]v from a backlog. An ideal code would give the rate of cubic without loss, less the share that is lost.",
			length, units.BitRate(float64(lightLoad))),
	}
	tb.addWith(evidenceHeadings, "TCP", "Loss, %", "Rate, Mbit/s", "Ideal code ÷ rate", "Median lag, ms", "99th percentile, ms")
	c, rates := chart{name: "loss", title: tb.title, xLabel: "TCP and loss, %", yLabel: "Mbit/s"}, series{name: "delivered"}
	lossless := collect(laps[all[0].String()], protectedRate).median()
	for _, row := range rows {
		own := laps[row.String()]
		rate := collect(own, protectedRate)
		tb.addWith(evidenceCells(own), row.congestion, fmt.Sprint(row.lossPercent), rate.String(), times(lossless*(1-row.lossPercent/100)/rate.median()),
			collect(own, lagAt(50)).String(), collect(own, lagAt(99)).String())
		c.labels, rates.figures = append(c.labels, fmt.Sprint(row.congestion, ", ", row.lossPercent)), append(rates.figures, rate)
	}
	tb.print(t)
	c.drawBars(t, rates)
}

// measure gives the rate in Mbit/s.
func (c lossCase) measure(t *testing.T, length time.Duration) (result lap) {
	const warmUp = time.Second
	link := lossyLink
	link.lossPercent = c.lossPercent
	setKernel(t, "net/ipv4/tcp_congestion_control", c.congestion)
	link.apply(t)
	// It outlasts the lap, with the time that writing it takes.
	backlog := make([]byte, wholeMebibytes(int64((length+2*warmUp).Seconds()*1.25*float64(link.bytesPerSecond))))
	rand.Read(backlog)
	s := setup{}.start(t, content{size: int64(len(backlog))})
	s.line = link.line(t)

	ctx, stop := context.WithTimeout(t.Context(), length)
	defer stop()
	watched := s.watch(t, 20*time.Millisecond)
	check(t, writeSteadily(ctx, s.client, lightLoad))
	result.statuses = watched()

	content{data: backlog}.writeTo(t, s.client)
	time.Sleep(warmUp)
	before, start, used := c.delivered(t, s), time.Now(), s.meterUsage(t)
	time.Sleep(length)
	result.usage = used()
	result.protected = (c.delivered(t, s) - before) / time.Since(start).Seconds() / megabit
	if s.mirrorStatus().PendingBytes == 0 {
		t.Fatal("the backlog ran out during the lap")
	}

	wan{}.apply(t)
	s.protect()
	result.memory = s.peakMemory()
	s.checkMirror(t, takeCensus(t, bytes.NewReader(backlog)))
	return result
}

// delivered returns the bytes that the mirror's kernel has acknowledged, from the primary's
// one TCP connection. The mirror's own replies come a batch at a time, which is too coarse.
func (c lossCase) delivered(t testing.TB, s *system) float64 {
	t.Helper()
	process := must(unix.PidfdOpen(s.primary.Pid(), 0))(t)
	defer unix.Close(process)
	for _, entry := range must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", s.primary.Pid())))(t) {
		socket, err := unix.PidfdGetfd(process, must(strconv.Atoi(entry.Name()))(t), 0)
		if err != nil { // it has been closed
			continue
		}
		info, infoErr := unix.GetsockoptTCPInfo(socket, unix.IPPROTO_TCP, unix.TCP_INFO)
		congestion, _ := unix.GetsockoptString(socket, unix.IPPROTO_TCP, unix.TCP_CONGESTION)
		check(t, unix.Close(socket))
		if infoErr == nil && info.Bytes_acked > 0 && congestion == c.congestion {
			return float64(info.Bytes_acked)
		}
	}
	t.Fatalf("the primary has no TCP connection with %s", c.congestion)
	return 0
}

package simulation

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"rmirror/internal/disk"
	"rmirror/internal/keyring"
	"rmirror/internal/report"
	"rmirror/internal/sim"
	"rmirror/internal/site"
	"rmirror/internal/timeline"
)

const (
	group    = "db"
	siteDir  = "/site"
	groupDir = siteDir + "/groups/" + group
)

// node is one machine, and what the reference knows of it.
type node struct {
	world      *world
	address    string
	disk       *sim.Disk
	limits     site.Limits
	threads    int
	memoryOnly bool
	store      *nodeStore
	// relay is the mirror that feeds it, unless the primary does.
	relay *node

	fs   *sim.Process
	host *sim.Host
	site *site.Site // nil while it is down
	// A trap sets these, at any time.
	killed, lostPower atomic.Bool
	// wasFull excuses a spool that was given up for room.
	wasFull atomic.Bool

	// own is its history while it is a primary, or has writes from when it was.
	own *history
	// atLeast is a place in the primary's history that it is known to have reached.
	atLeast int
	// acked is a point that the primary has seen it acknowledge.
	acked timeline.Point
	// strayed says that it may hold an abandoned state.
	strayed bool
	// diverged is the newest point that it has kept, at divergedAt.
	diverged   content
	divergedAt timeline.Position
	window     window
}

func (n *node) start() {
	w := n.world
	n.fs, n.host = n.disk.Start(), w.network.Listen(n.address)
	n.killed.Store(false)
	err := disk.MakeDir(n.fs, siteDir)
	if err == nil {
		n.site, err = n.openSite(site.Options{
			FS: n.fs, Dir: siteDir, Keys: keyring.Of(w.key), Listener: n.host, Dial: n.host.Dial,
			Threads: n.threads, Limits: n.limits, MemoryOnly: n.memoryOnly, Log: slog.New(slog.NewTextHandler(n, nil)),
		})
	}
	w.logf("%s starts: %v", n.address, err)
	if err != nil {
		n.host.Kill(false)
	}
}

// crash ends the process at this instant. It may be called from the process itself.
func (n *node) crash(losePower bool) {
	n.world.logf("%s crashes, power lost: %v", n.address, losePower)
	n.killed.Store(true)
	n.host.Kill(losePower)
	if n.disk.Kill(); losePower {
		n.disk.LosePower()
		n.lostPower.Store(true)
	}
}

// reap clears away a process that has crashed, and notes what it may have lost.
func (n *node) reap() {
	if n.killed.Load() && n.site != nil {
		n.stop()
	}
	if n.lostPower.Swap(false) && n.own != nil {
		n.own.answered, n.own.inDoubt, n.own.lostPower = n.own.flushed, true, true
		if n.world.synchronous {
			n.world.abandon(n.own)
		}
	}
}

func (n *node) stop() {
	n.site.Close()
	n.store.close()
	n.host.Kill(false)
	n.site = nil
}

func (n *node) up() bool {
	n.reap()
	return n.site != nil
}

// Write takes the site's log. No fault but rot may make it find damage.
func (n *node) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	_, message, _ := strings.Cut(text, "msg=")
	n.world.logf("%s: %s", n.address, message)
	switch {
	case n.killed.Load():
	case strings.Contains(text, "the spool is damaged") && (n.wasFull.Load() || strings.Contains(text, "input/output")):
	case strings.Contains(text, "on the mirror are damaged") && n.world.rotten.Load():
	case strings.Contains(text, "damaged"), strings.Contains(text, "is lost"), strings.Contains(text, "no such file"):
		n.world.violated(2, "%s reports damage that no fault explains: %s", n.address, message)
	}
	return len(line), nil
}

func (n *node) status() report.Group {
	if n.up() {
		for _, g := range n.site.Status(context.Background()).Groups {
			return g
		}
	}
	return report.Group{}
}

// restore reads a point of the group, as the restore command would, running or not.
func (n *node) restore(at string) (content, timeline.Position, error) {
	var c *site.Copy
	var err error
	if n.up() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		c, err = n.site.OpenCopy(ctx, group, at)
	} else {
		c, err = site.OpenStoppedCopy(n.stoppedFS(), siteDir, group, at)
	}
	if err != nil {
		return nil, timeline.Position{}, err
	}
	defer c.Close()
	restored, err := readCopy(c)
	return restored, c.Position, err
}

func readCopy(c *site.Copy) (content, error) {
	restored := content{}
	for _, v := range c.Layout.Volumes {
		image := make([]byte, v.Size)
		restored[v.Name] = image
		err := c.Read(v, func(offset int64, data []byte) error {
			copy(image[offset:], data)
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("reading %s: %w", v.Name, err)
		}
	}
	return restored, nil
}

// read reads the group as an application does.
func (n *node) read() (content, error) {
	if !n.up() {
		return nil, sim.ErrKilled
	}
	ctx := context.Background()
	status := n.status()
	if status.Point == 0 {
		return nil, fmt.Errorf("the group is not open: %s", status.Problem)
	}
	read := content{}
	for _, described := range status.Volumes {
		v, err := n.site.Volume(ctx, site.Name{Group: group, Volume: described.Name})
		if err != nil {
			return nil, err
		}
		read[described.Name] = make([]byte, v.Size())
		if err := v.ReadAt(read[described.Name], 0); err != nil {
			return nil, err
		}
	}
	return read, nil
}

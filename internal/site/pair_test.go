package site

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"rmirror/internal/block"
	"rmirror/internal/disk"
	"rmirror/internal/keyring"
	"rmirror/internal/report"
	"rmirror/internal/settings"
	"rmirror/internal/sim"
	"rmirror/transport"
)

// machine is a site on a simulated disk.
type machine struct {
	*Site
	t       *testing.T
	address string
	disk    *sim.Disk
	fs      disk.FS
	options Options
	network *sim.Network
	host    *sim.Host
}

var data = Name{"db", "data"}

// withPair runs a test on a primary whose volume is mirrored, and has no spool.
func withPair(t *testing.T, tune func(*Limits), test func(a, b *machine)) {
	synctest.Test(t, func(t *testing.T) {
		network, limits := sim.NewNetwork(1, time.Millisecond, 1<<30), DefaultLimits()
		limits.IndexBytes = 64 << 10
		tune(&limits)
		options := Options{Dir: "/site", Keys: keyring.Of(transport.GenerateKey()), Threads: 1, Limits: limits, Log: slog.New(slog.DiscardHandler)}
		defer time.Sleep(time.Minute) // for links that linger
		var pair []*machine
		for _, address := range []string{"a:7799", "b:7799"} {
			m := &machine{t: t, address: address, disk: sim.NewDisk(1, time.Millisecond), options: options, network: network}
			m.start()
			defer func() { m.Close() }()
			pair = append(pair, m)
		}
		a, b, tuning := pair[0], pair[1], settings.Default()
		tuning.SpoolSize = 0
		a.must(a.CreateGroup(t.Context(), "db", "", []string{b.address}, tuning))
		a.must(a.CreateVolume(t.Context(), data, 16<<20))
		a.must(a.wait())
		test(a, b)
	})
}

func usualLimits(*Limits) {}

func (m *machine) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func (m *machine) start() {
	m.t.Helper()
	m.host, m.fs = m.network.Listen(m.address), m.disk.Start()
	m.options.FS, m.options.Listener, m.options.Dial = m.fs, m.host, m.host.Dial
	err := disk.MakeDir(m.fs, "/site")
	if err == nil {
		m.Site, err = Open(m.options)
	}
	m.must(err)
}

func (m *machine) restart() {
	m.Close()
	m.start()
}

// write makes one point of one write.
func (m *machine) write(name Name, offset int64, content []byte) {
	m.t.Helper()
	v, err := m.Volume(m.t.Context(), name)
	m.must(err)
	_, err = v.Apply([]block.Change{{Range: block.Range{Offset: offset, Length: int64(len(content))}, Data: content}})
	m.must(err)
	time.Sleep(time.Second)
}

func (m *machine) wait() error {
	ctx, cancel := context.WithTimeout(m.t.Context(), time.Minute)
	defer cancel()
	_, err := m.Wait(ctx, "db")
	return err
}

func (m *machine) mirror() report.Mirror { return m.Status(m.t.Context()).Groups[0].Mirrors[0] }

func (m *machine) copyTree(from, to string) {
	m.t.Helper()
	if names, err := m.fs.List(from); err == nil {
		m.must(m.fs.Mkdir(to))
		for _, name := range names {
			m.copyTree(from+"/"+name, to+"/"+name)
		}
		return
	}
	source, err := m.fs.Open(from, disk.ReadOnly)
	m.must(err)
	info, _ := source.Info()
	bytes := make([]byte, info.Size)
	m.must(disk.ReadPadded(source, bytes, 0))
	m.create(to, bytes)
}

func (m *machine) create(name string, content []byte) {
	m.t.Helper()
	file, err := m.fs.Open(name, disk.Create)
	m.must(err)
	m.must(file.Write(0, content))
}

func TestAPrimaryRestoredFromABackupNeverOverwritesItsMirror(t *testing.T) {
	withPair(t, usualLimits, func(a, b *machine) {
		a.Close()
		a.copyTree("/site/groups", "/backup")
		a.start()
		a.write(data, 0, []byte("only the mirror will have this"))
		a.must(a.wait())
		point := a.mirror().Point

		a.Close()
		a.must(a.fs.Remove("/site/groups"))
		a.must(a.fs.Rename("/backup", "/site/groups"))
		a.start()
		for i := range int64(3) { // past the mirror's point
			a.write(data, (1+i)*block.Size, []byte("another history"))
			a.restart()
		}
		if err := a.wait(); err == nil || a.mirror().State != report.Diverged || b.Status(a.t.Context()).Groups[0].Point != point {
			t.Errorf("the mirror is %+v, and wait says %v", a.mirror(), err)
		}
	})
}

func TestAPrimaryRestoredDuringACatchUpDoesNotResumeIt(t *testing.T) {
	withPair(t, func(l *Limits) { l.StepBytes = 4 << 10 }, func(a, b *machine) {
		noise := make([]byte, 1<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
		b.Close()
		a.must(a.ChangeGroup(a.t.Context(), "db", Change{Tune: settings.Changes{"bwlimit": "50K"}.Apply}))
		a.write(data, 1<<20, noise)
		a.restart() // which gives up the spool
		b.start()
		time.Sleep(5 * time.Second)
		a.Close()
		a.copyTree("/site/groups", "/backup")

		b.Close()
		a.start()
		a.write(data, 0, []byte("a future that is lost"))
		b.start()
		time.Sleep(5 * time.Second)
		a.Close()
		if !b.Status(a.t.Context()).Groups[0].CatchingUp {
			t.Fatal("the catch-up has ended too soon")
		}
		a.must(a.fs.Remove("/site/groups"))
		a.must(a.fs.Rename("/backup", "/site/groups"))
		a.start()
		a.must(a.wait())
		a.requireIdenticalMirror()
	})
}

func (m *machine) requireIdenticalMirror() {
	m.t.Helper()
	results, err := m.Verify(m.t.Context(), "db", false, func(report.Progress) {})
	if m.must(err); results[0].DifferingBytes > 0 {
		m.t.Errorf("the mirror differs: %+v", results[0])
	}
}

func TestWaitFollowsAMirrorThatIsReplaced(t *testing.T) {
	withPair(t, usualLimits, func(a, b *machine) {
		b.Close()
		a.write(data, 0, []byte("new"))
		time.AfterFunc(time.Second, func() {
			_ = a.ChangeGroup(a.t.Context(), "db", Change{RemoveMirrors: []string{b.address}, AddMirrors: []string{"nowhere"}})
		})
		if err := a.wait(); err == nil || !strings.Contains(err.Error(), "nowhere") {
			t.Error(err)
		}
	})
}

func TestWaitDoesNotVouchForAMirrorThatIsBroken(t *testing.T) {
	withPair(t, usualLimits, func(a, b *machine) {
		b.Close()
		b.disk.Rot("/site/groups/db/state", 30)
		b.start()
		time.Sleep(time.Minute)
		requireError(a.t, a.wait(), "damaged")

		b.Close()
		time.Sleep(time.Minute)
		requireError(a.t, a.wait(), "damaged", "gone away")
		a.restart()
		requireError(a.t, a.wait(), "damaged", "gone away")
		if alarms := a.group().Alarms(); len(alarms) != 1 {
			t.Errorf("the alarms are %q", alarms)
		}

		b.start()
		b.must(b.RemoveGroup(b.t.Context(), "db", true))
		a.must(a.wait())
		b.Close()
		time.Sleep(time.Minute)
		if alarms := a.group().Alarms(); len(alarms) > 0 {
			t.Errorf("once it is mended, the alarms are %q", alarms)
		}
	})
}

func TestASetThatOutgrowsItsMemoryStillSendsOnlyWhatChanged(t *testing.T) {
	withPair(t, func(l *Limits) { l.SetMemory = 40 }, func(a, b *machine) {
		noise := make([]byte, 16<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
		a.write(data, 0, noise)
		a.must(a.wait())
		b.Close()
		for i := range int64(60) {
			a.write(data, i*(256<<10), noise[i+1:][:block.Size])
		}
		if pending := a.mirror().PendingBytes; pending < 8<<20 {
			t.Fatalf("the set is not coarse: it names %d bytes", pending)
		}
		before := a.mirror().SentBytes
		b.start()
		a.must(a.wait())
		if sent := a.mirror().SentBytes - before; sent > 2*60*block.Size {
			t.Errorf("the catch-up sent %d bytes", sent)
		}
		a.requireIdenticalMirror()
	})
}

func TestRemovingAGroupNeverDropsWritesToAdoptedStorageUnasked(t *testing.T) {
	withPair(t, usualLimits, func(a, _ *machine) {
		adopted, written := Name{"db", "adopted"}, []byte("flushed")
		a.create("/disk", []byte("x"))
		file, _ := a.fs.Open("/disk", disk.ReadWrite)
		a.must(file.Grow(1 << 20))
		a.must(a.AdoptVolume(a.t.Context(), adopted, "/disk"))
		a.disk.SetFull(true)
		a.write(adopted, 64<<10, written)
		if err := a.RemoveGroup(a.t.Context(), "db", false); err == nil || !strings.Contains(err.Error(), "--force") {
			t.Fatalf("on a full disk: %v", err)
		}
		a.disk.SetFull(false)
		time.Sleep(time.Second)
		a.must(a.RemoveGroup(a.t.Context(), "db", false))
		read := make([]byte, len(written))
		if a.must(disk.ReadPadded(file, read, 64<<10)); !bytes.Equal(read, written) {
			t.Errorf("the file holds %q", read)
		}
	})
}

func TestAMissingImageDoesNotKeepTheOthersFromBeingRestored(t *testing.T) {
	withPair(t, usualLimits, func(a, b *machine) {
		a.must(a.CreateVolume(a.t.Context(), Name{"db", "other"}, 1<<20))
		a.must(a.wait())
		b.Close()
		const volumes = "/site/groups/db/volumes/"
		images, _ := b.fs.List(volumes)
		b.must(b.fs.Remove(volumes + images[0]))
		c, err := OpenStoppedCopy(b.fs, "/site", "db", "")
		b.must(err)
		defer c.Close()
		var failures []error
		for _, v := range c.Layout.Volumes {
			if err := c.Read(v, func(int64, []byte) error { return nil }); err != nil {
				failures = append(failures, err)
			}
		}
		if len(failures) != 1 || !strings.Contains(failures[0].Error(), images[0]) {
			t.Error(failures)
		}
	})
}

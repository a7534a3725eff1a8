package site

import (
	"context"
	"log/slog"
	"syscall"
	"testing"
	"time"

	"rmirror/internal/bucket"
	"rmirror/internal/report"
	"rmirror/internal/s3mock"
	"rmirror/internal/sim"
)

// withStoredMirror runs a test on a primary whose mirror keeps the group in an object store.
func withStoredMirror(t *testing.T, test func(a, b *machine, objects *sim.Objects)) {
	withPair(t, usualLimits, func(a, unused *machine) {
		objects := sim.NewObjects(new(s3mock.Memory), 1, time.Millisecond, time.Second)
		b := &machine{t: a.t, address: "c:7799", disk: sim.NewDisk(1, time.Millisecond), options: unused.options, network: unused.network}
		b.start()
		b.Close()
		var err error
		b.options.Bucket, err = bucket.Open(context.Background(), bucket.Options{
			Config: bucket.Config{Limits: bucket.DefaultLimits()}, Local: b.fs, Dir: "/site", Keys: b.options.Keys, Owner: b.address,
			Log: slog.New(slog.DiscardHandler), Store: objects.Client(func() bool { return false }),
		})
		b.must(err)
		defer b.options.Bucket.Close()
		b.options.Listener = b.network.Listen(b.address)
		b.Site, err = Open(b.options)
		b.must(err)
		defer func() { b.Close() }()

		a.change(Change{AddMirrors: []string{b.address}, RemoveMirrors: []string{unused.address}})
		a.must(a.wait())
		b.must(b.waitStored())
		test(a, b, objects)
	})
}

func (m *machine) waitStored() error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	_, err := m.WaitStored(ctx, "db")
	return err
}

func TestAStoredMirrorRecoversFromAFailedSyncOfItsLog(t *testing.T) {
	withStoredMirror(t, func(a, b *machine, _ *sim.Objects) {
		failed := false
		b.disk.SetTrap(&sim.Trap{On: sim.SyncDir, Path: "pending", Spring: func() error {
			failed = true
			return syscall.EIO
		}})
		a.must(a.CreateVolume(a.t.Context(), Name{"db", "more"}, 1<<20))
		time.Sleep(5 * time.Second)
		if mirror := a.mirror(); !failed || mirror.State != report.Streaming || mirror.Point != a.group().Point {
			a.t.Fatalf("the sync has failed: %v; the mirror: %+v", failed, mirror)
		}
	})
}

func TestAReadOfTheManifestThatHangsIsSoonRepeated(t *testing.T) {
	withStoredMirror(t, func(_, b *machine, objects *sim.Objects) {
		objects.SetWeather(sim.Weather{Share: 1, Prefix: "groups/", Mishaps: []sim.Mishap{sim.Stalled}})
		time.AfterFunc(time.Second, func() { objects.SetWeather(sim.Weather{}) })
		b.must(b.waitStored())
	})
}

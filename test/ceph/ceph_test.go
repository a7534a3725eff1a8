package ceph

import (
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/report"
	"rmirror/test/rig"
)

const mib = 1 << 20

func TestMain(m *testing.M) { rig.Main(m) }

// scale makes the volumes larger in the long mode.
func scale() int64 {
	if os.Getenv("RMIRROR_TEST_LONG") != "" {
		return 8
	}
	return 1
}

func unless(holds bool, format string, args ...any) error {
	if holds {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// logTraffic prints the figures of docs/object-store.md, for some bytes of the volume.
func logTraffic(t *testing.T, doing string, bytes int64, before, after report.Traffic) {
	t.Helper()
	t.Logf("%s %d MiB: %d PUT, %d GET, %d LIST, %d DELETE; %.3f bytes up and %.3f down for each", doing, bytes/mib,
		after.Puts-before.Puts, after.Gets-before.Gets, after.Lists-before.Lists, after.Deletes-before.Deletes,
		float64(after.UploadedBytes-before.UploadedBytes)/float64(bytes), float64(after.DownloadedBytes-before.DownloadedBytes)/float64(bytes))
}

// The steps share a cluster, in an order that lets the first have its pools to itself, and the last harm it.
func TestCeph(t *testing.T) {
	if info, known := debug.ReadBuildInfo(); known && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector multiplies the daemon's memory; make test runs this without it")
	}
	c := Start(t)
	for _, step := range []struct {
		name string
		run  func(*testing.T, *Cluster)
	}{
		{"two tiers cost under 65% of three copies, and follow the writes", testTiers},
		{"bad input is named", testBadInput},
		{"a volume ten times the cache is mirrored and restored", testLargeVolume},
		{"an OSD is added under load, and two are lost with the folder", testChangingOSDs},
	} {
		t.Run(step.name, func(t *testing.T) { step.run(t, c.For(t)) })
	}
}

var tiered = []string{"--hot-class", "STANDARD", "--cold-class", "COLD"}

func testTiers(t *testing.T, c *Cluster) {
	p := c.NewPair("tiers", 64*mib*scale(), append(tiered, "--history", "0")...)
	p.Fill()
	p.Mirror.Run("collect", "db")
	// A round is stored before the next begins, and is small beside the hot tier, so that the
	// tiers decide where a write lands, and not the local log.
	r, round := rand.New(rand.NewPCG(1, 2)), int(200*scale())
	rounds := func(hotOffset int64, count int) (hotShare float64) {
		before := p.Store()
		last := before
		for range count {
			p.WriteSkewed(r, hotOffset, round)
			if last = p.Store(); last.HotBytes > p.Size*7/100+int64(round*block.Size) { // cooling follows the round
				t.Fatalf("%d bytes are hot, far past the quota of 6%%", last.HotBytes)
			}
		}
		logTraffic(t, fmt.Sprintf("writing, in %d rounds,", count), int64(count*round*block.Size), before.Traffic, last.Traffic)
		return 1 - float64(last.ColdWriteBytes-before.ColdWriteBytes)/float64(count*round*block.Size)
	}
	for _, hotOffset := range []int64{0, p.Size / 2} {
		first := rounds(hotOffset, 1)
		rounds(hotOffset, 14)
		settled := rounds(hotOffset, 20)
		t.Logf("hot region at %d MiB: %.1f%% of the writes land on hot data at first, and then %.1f%%", hotOffset/mib, 100*first, 100*settled)
		if first > 0.5 || settled < 0.8 {
			t.Error("it should be few at first, and then 80%")
		}
	}

	tiers := rig.RunJSON[report.Store](p.Mirror, "collect", "db")
	c.Script("reclaim")
	var share float64
	rig.Eventually(t, func() error {
		raw, total := c.RawBytes(), int64(0)
		for _, bytes := range raw {
			total += bytes
		}
		share = float64(total) / float64(3*p.Size)
		counted := raw["hot"] >= 3*tiers.HotBytes && raw["cold"] >= tiers.ColdBytes*7/4
		return unless(counted && share <= 0.65, "the pools take %v, which is %.3f of three copies, for %+v", raw, share, tiers)
	})
	t.Logf("all pools together take %.1f%% of three copies", 100*share)
	p.RequireRestores()
}

func testBadInput(t *testing.T, c *Cluster) {
	s := rig.NewSite(t, rig.NewKey(t))
	for words, input := range map[string]struct{ flags, env []string }{
		"the bucket absent does not exist": {flags: []string{"--store", "s3://absent"}},
		"storage class FROZEN is unknown":  {flags: []string{"--store", "s3://backups/bad", "--cold-class", "FROZEN"}},
		"refuses the credentials":          {flags: []string{"--store", "s3://backups/bad"}, env: []string{"AWS_SECRET_ACCESS_KEY=wrong"}},
	} {
		s.Env = slices.Concat(c.Env, input.env)
		result := s.Try(append([]string{"backupd", "--key-file", s.Key, "--listen", s.Listen}, input.flags...)...)
		if result.Status != 1 || !strings.Contains(result.Stderr, words) {
			t.Errorf("want %q, got %+v", words, result)
		}
	}
}

// cacheUse returns the disk that a site's folder takes, without its journals.
func cacheUse(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var info syscall.Stat_t
		if filepath.Base(path) != "journal" && syscall.Lstat(path, &info) == nil { // the daemon may have removed it
			total += info.Blocks * 512
		}
		return nil
	})
	return total
}

func testLargeVolume(t *testing.T, c *Cluster) {
	cache := 32 * mib * scale()
	p := c.NewPair("large", 10*cache, append(tiered, "--cache-size", fmt.Sprintf("%db", cache))...)
	var disk int64
	requireSmall := func(doing string) {
		disk = max(disk, cacheUse(p.Mirror.Dir))
		memory := p.Mirror.PeakMemory()
		t.Logf("%s: at most %d MiB of memory, and %d MiB of disk beside the journal", doing, memory/mib, disk/mib)
		if memory >= 256*mib || disk > cache+2*mib {
			t.Errorf("the limits are 256 and %d MiB", cache/mib)
		}
	}
	for offset := int64(0); offset < p.Size; offset += mib {
		p.Write(offset, mib)
		disk = max(disk, cacheUse(p.Mirror.Dir))
	}
	p.Store()
	stored := rig.RunJSON[report.Store](p.Mirror, "collect", "db")
	logTraffic(t, "copying", p.Size, report.Traffic{}, stored.Traffic)
	t.Logf("%d objects, with %d bytes of data and %d of index", stored.Objects, stored.HotBytes+stored.ColdBytes, stored.IndexBytes)
	requireSmall("mirroring")
	p.LoseMirror()
	p.Mirror.Run("promote", "--force", "db")
	p.RequireRestores()
	logTraffic(t, "restoring", p.Size, report.Traffic{}, p.Mirror.Group("db").Store.Traffic)
	p.Mirror.Run("scrub", "db")
	requireSmall("restoring")
	c.Script("reclaim") // so that the next step moves no deleted data
}

type clusterStatus struct {
	OSDs struct {
		Up int `json:"num_up_osds"`
	} `json:"osdmap"`
	Groups struct {
		States []struct {
			Name string `json:"state_name"`
		} `json:"pgs_by_state"`
	} `json:"pgmap"`
}

type osdNode struct {
	ID   int
	Data int64 `json:"kb_used_data"`
}

func testChangingOSDs(t *testing.T, c *Cluster) {
	p := c.NewPair("osds", 32*mib*scale(), append(tiered, "--store-interval", "100ms")...)
	p.Fill()
	r := rand.New(rand.NewPCG(3, 4))
	load := func() {
		for range 5 {
			p.WriteSkewed(r, 0, 100)
			p.Store()
		}
		if mirror, alarms := p.Primary.Group("db").Mirrors[0], p.Mirror.Group("db").Alarms(); mirror.State != report.Streaming || len(alarms) > 0 {
			t.Fatalf("the mirror is %s, with the alarms %q", mirror.Describe(), alarms)
		}
	}
	load()
	logged := len(p.Primary.Log())
	c.Script("add-osd")
	rig.Eventually(t, func() error {
		load()
		status, nodes := Ask[clusterStatus](c, "status"), Ask[struct{ Nodes []osdNode }](c, "osd", "df").Nodes
		newest := slices.MaxFunc(nodes, func(a, b osdNode) int { return a.ID - b.ID })
		settled := len(status.Groups.States) == 1 && status.Groups.States[0].Name == "active+clean"
		return unless(status.OSDs.Up == 9 && settled && newest.Data > 1024, "data has not moved to the new OSD: %+v, %+v", status, newest)
	})
	if log := p.Primary.Log()[logged:] + p.Mirror.Log(); strings.Contains(log, "level=WARN") || strings.Contains(log, "level=ERROR") {
		t.Errorf("a daemon has noticed:\n%s", log)
	}

	p.Mirror.Kill()
	c.Script("kill-osd", "1")
	c.Script("kill-osd", "5")
	p.LoseMirror()
	p.RequireRestores()
	p.Mirror.Run("scrub", "db")
	if up := Ask[clusterStatus](c, "status").OSDs.Up; up != 7 {
		t.Errorf("%d OSDs are up", up)
	}
}

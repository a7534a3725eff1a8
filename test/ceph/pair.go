package ceph

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"rmirror/internal/block"
	"rmirror/internal/control"
	"rmirror/internal/nbd"
	"rmirror/internal/report"
	"rmirror/internal/timeline"
	"rmirror/test/rig"
)

// Pair is the volume db/data on a primary, and on a mirror that keeps it in a cluster.
type Pair struct {
	Primary, Mirror *rig.Site
	Size            int64

	t      testing.TB
	volume *nbd.Client
	noise  *rand.ChaCha8
}

// NewPair returns a pair with an empty volume, under a prefix of the bucket.
func (c *Cluster) NewPair(prefix string, size int64, flags ...string) *Pair {
	t := c.t
	t.Helper()
	key := rig.NewKey(t)
	p := &Pair{t: t, Size: size, noise: rand.NewChaCha8([32]byte{}), Primary: rig.StartSite(t, key)}
	p.Mirror = rig.NewSite(t, key, append([]string{"--store", "s3://backups/" + prefix}, flags...)...)
	p.Mirror.Env = c.Env
	p.Mirror.Start()
	p.Primary.Run("vgcreate", "db", "--mirror", p.Mirror.Listen)
	p.Primary.Run("lvcreate", "-n", "data", "-L", fmt.Sprintf("%db", size), "db")
	p.volume = p.Primary.Dial("db/data")
	p.Store()
	return p
}

func (p *Pair) check(err error) {
	p.t.Helper()
	if err != nil {
		p.t.Fatal(err)
	}
}

// Write writes bytes that do not compress.
func (p *Pair) Write(offset, length int64) {
	p.t.Helper()
	data := make([]byte, length)
	_, _ = p.noise.Read(data) // never fails
	_, err := p.volume.WriteAt(data, offset)
	p.check(err)
}

// Fill writes all of the volume, and stores it.
func (p *Pair) Fill() {
	p.t.Helper()
	for offset := int64(0); offset < p.Size; offset += 1 << 20 {
		p.Write(offset, 1<<20)
	}
	p.Store()
}

// WriteSkewed writes single blocks: 90% of them within the 5% of the volume from an
// offset on, and the rest anywhere else.
func (p *Pair) WriteSkewed(r *rand.Rand, hotOffset int64, count int) {
	p.t.Helper()
	blocks := p.Size / block.Size
	for range count {
		at := r.Int64N(blocks / 20)
		if r.IntN(10) == 0 {
			at = blocks/20 + r.Int64N(blocks-blocks/20)
		}
		p.Write((hotOffset+at*block.Size)%p.Size, block.Size)
	}
}

// Store waits until the bucket has all that was written, and describes it.
func (p *Pair) Store() *report.Store {
	p.t.Helper()
	wait := func(command control.Command[control.Group, timeline.Point], s *rig.Site) {
		_, err := command.Call(context.Background(), s.Dir, control.Group{Name: "db", Timeout: 5 * rig.Patience}, control.Watcher{})
		p.check(err)
	}
	wait(control.Wait, p.Primary)
	wait(control.WaitStored, p.Mirror)
	return p.Mirror.Group("db").Store
}

// LoseMirror replaces the mirror with a daemon that has only the key, at an address that the primary does not know.
func (p *Pair) LoseMirror() {
	p.t.Helper()
	lost := p.Mirror
	lost.Kill()
	p.check(os.RemoveAll(lost.Dir))
	p.Mirror = rig.NewSite(p.t, lost.Key, lost.Flags...)
	p.Mirror.Env = lost.Env
	p.Mirror.Start()
}

// RequireRestores checks that the mirror restores what the primary has.
func (p *Pair) RequireRestores() {
	p.t.Helper()
	path := filepath.Join(rig.TempDir(p.t), "image")
	p.Mirror.Run("restore", "-o", path, "db/data")
	file, err := os.Open(path)
	p.check(err)
	defer os.Remove(path)
	defer file.Close()
	if p.hash(file) != p.hash(io.NewSectionReader(p.volume, 0, p.Size)) {
		p.t.Fatal("the restored image is not the primary's")
	}
}

func (p *Pair) hash(r io.Reader) string {
	sum := sha256.New()
	_, err := io.CopyBuffer(sum, struct{ io.Reader }{r}, make([]byte, 1<<20))
	p.check(err)
	return string(sum.Sum(nil))
}

package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/report"
	"rmirror/internal/store"
	"rmirror/test/rig"
)

// pair is the group db on two sites: its primary a, and its mirror b behind a link.
type pair struct {
	t    *testing.T
	a, b *rig.Site
	link *rig.Link
}

// newSites returns two sites with one key, whose daemons are not started.
func newSites(t *testing.T) (a, b *rig.Site) {
	key := rig.NewKey(t)
	return rig.NewSite(t, key), rig.NewSite(t, key)
}

// connect starts two sites and a link, with no group yet.
func connect(t *testing.T, a, b *rig.Site) *pair {
	t.Helper()
	a.Start()
	b.Start()
	return &pair{t, a, b, rig.NewLink(t, b.Listen, rig.Shape{})}
}

// newBarePair returns two running sites and a link, with no group yet.
func newBarePair(t *testing.T) *pair {
	t.Helper()
	a, b := newSites(t)
	return connect(t, a, b)
}

// newPair returns a pair that streams the empty volume db/data.
func newPair(t *testing.T, size int64, settings ...string) *pair {
	t.Helper()
	return newBarePair(t).withGroup(size, settings...)
}

func (p *pair) withGroup(size int64, settings ...string) *pair {
	p.t.Helper()
	p.a.Run(append([]string{"vgcreate", "db", "--mirror", p.link.Address}, settings...)...)
	p.addVolume("data", size)
	return p
}

func (p *pair) addVolume(name string, size int64) {
	p.t.Helper()
	createVolume(p.a, "db", name, size)
	p.settle()
}

func createVolume(s *rig.Site, group, name string, size int64) {
	s.Run("lvcreate", "-n", name, "-L", bytesFlag(size), group)
}

func bytesFlag(size int64) string { return fmt.Sprintf("%db", size) }

// settle waits until the mirror has everything, and streams.
func (p *pair) settle() {
	p.t.Helper()
	p.a.Wait("db")
	p.awaitState(report.Streaming, "")
}

// mirror returns what the primary says of the mirror.
func (p *pair) mirror() report.Mirror { return firstMirror(p.a) }

func firstMirror(s *rig.Site) report.Mirror {
	if mirrors := s.Group("db").Mirrors; len(mirrors) > 0 {
		return mirrors[0]
	}
	return report.Mirror{}
}

// awaitMirror waits until what a primary says of its first mirror meets a condition.
func awaitMirror(t *testing.T, s *rig.Site, wanted string, holds func(report.Mirror) bool) {
	t.Helper()
	rig.Eventually(t, func() error {
		m := firstMirror(s)
		return unless(holds(m), "wanted %s, and the mirror is %+v", wanted, m)
	})
}

func awaitState(t *testing.T, s *rig.Site, state report.State, reason string) {
	t.Helper()
	awaitMirror(t, s, fmt.Sprintf("%s (%s)", state, reason), func(m report.Mirror) bool {
		return m.State == state && strings.Contains(m.Reason, reason)
	})
}

func (p *pair) awaitState(state report.State, reason string) {
	p.t.Helper()
	awaitState(p.t, p.a, state, reason)
}

func awaitRole(t *testing.T, s *rig.Site, role store.Role) {
	t.Helper()
	rig.Eventually(t, func() error {
		g := s.Group("db")
		return unless(g.Role == role && g.Problem == "", "wanted the role %s, and the group is %+v", role, g)
	})
}

func awaitProblem(t *testing.T, s *rig.Site, text string) {
	t.Helper()
	rig.Eventually(t, func() error {
		problem := s.Group("db").Problem
		return unless(strings.Contains(problem, text), "wanted a problem with %q, and it is %q", text, problem)
	})
}

// cut takes the link down, and waits until the primary has noticed.
func (p *pair) cut() {
	p.t.Helper()
	p.link.Set(rig.Shape{Down: true})
	p.awaitState(report.Disconnected, "")
}

func (p *pair) mend() { p.link.Set(rig.Shape{}) }

// cost returns the bytes that cross the link from the start of work until the mirror has all of it.
func (p *pair) cost(work func()) int64 {
	p.t.Helper()
	before := p.link.Bytes()
	work()
	p.settle()
	return p.link.Bytes() - before
}

// requireMirrored checks that the mirror comes to hold an image as db/data.
func (p *pair) requireMirrored(image []byte) {
	p.t.Helper()
	p.a.Wait("db")
	requireRestores(p.t, p.b, "db/data", image)
}

// imageFiles lists the files in which a site keeps the volumes of db.
func imageFiles(s *rig.Site) []string {
	return must(filepath.Glob(filepath.Join(s.Dir, "groups", "db", "volumes", "*.img")))
}

func hasVolume(s *rig.Site, name string) bool {
	return slices.ContainsFunc(s.Group("db").Volumes, func(v report.Volume) bool { return v.Name == name })
}

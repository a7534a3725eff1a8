//go:build bench

package bench

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rmirror/internal/control"
	"rmirror/internal/report"
	"rmirror/test/rig"
)

const (
	groupName  = "bench"
	volumeName = groupName + "/disk"
)

// arrival is how a volume comes by its first content. The index of deep deltas
// learns of it in another way for each.
type arrival string

const (
	adopted   arrival = "adopt"
	written   arrival = "nbd"
	restarted arrival = "restart" // written, and then the primary is restarted
)

func (a arrival) String() string { return string(a) }

// setup describes rmirror's sites. The zero value is a pair on loopback, with the defaults.
type setup struct {
	how         arrival
	shape       *rig.Shape
	settings    string
	mirrorFlags []string
	// memoryPeer adds a site that has no volumes. unmirrored leaves the mirror out of the group.
	memoryPeer, unmirrored bool
	// The wrappers are those of rig.Site.
	primaryWrapper, mirrorWrapper []string
}

func (u setup) with(settings string) setup {
	u.settings += " " + settings
	return u
}

func (u setup) as(name string) contender { return contender{name: name, start: u.start} }

func startRmirror(t testing.TB, first content, how arrival, shape *rig.Shape, settings string, mirrorFlags ...string) *system {
	t.Helper()
	return setup{how: how, shape: shape, settings: settings, mirrorFlags: mirrorFlags}.start(t, first)
}

func startSite(t testing.TB, key string, wrapper []string, flags ...string) *rig.Site {
	t.Helper()
	site := rig.NewSite(t, key, flags...)
	site.Wrapper = wrapper
	site.Start()
	return site
}

// newPair returns a system that has no client yet.
func newPair(t testing.TB, primary, mirror *rig.Site) *system {
	t.Helper()
	scratch := rig.TempDir(t)
	return &system{
		uris: []string{primary.URI(volumeName)}, primary: primary, mirror: mirror, folders: []string{primary.Dir, mirror.Dir},
		// This is the wait command, without the time that starting a process takes.
		protect: func() {
			ctx, cancel := context.WithTimeout(t.Context(), 5*rig.Patience)
			defer cancel()
			must(control.Wait.Call(ctx, primary.Dir, control.Group{Name: groupName}, control.Watcher{}))(t)
		},
		mirrorImage: func() string {
			path := filepath.Join(scratch, "restored")
			mirror.Run("restore", "-o", path, volumeName)
			return path
		},
	}
}

// start starts the sites. Unless the link is frozen, it returns with the content on the mirror.
func (u setup) start(t testing.TB, first content) *system {
	t.Helper()
	key := rig.NewKey(t)
	primary, mirror := startSite(t, key, u.primaryWrapper), startSite(t, key, u.mirrorWrapper, u.mirrorFlags...)
	s := newPair(t, primary, mirror)
	create := []string{"vgcreate", groupName}
	if !u.unmirrored {
		create = append(create, "--mirror", s.route(t, mirror.Listen, u.shape))
	}
	if u.memoryPeer {
		s.memoryPeer = startSite(t, key, u.mirrorWrapper, "--memory-only")
		create, s.pids = append(create, "--mirror", s.memoryPeer.Listen), []int{s.memoryPeer.Pid()}
	}
	primary.Run(slices.Concat(create, strings.Fields(u.settings), strings.Fields(*extraFlags))...)

	name := filepath.Base(volumeName)
	if u.how == adopted {
		folder := rig.TempDir(t)
		s.folders = append(s.folders, folder)
		primary.Run("lvcreate", "-n", name, "--adopt", first.file(t, folder, "adopted"), groupName)
	} else {
		primary.Run("lvcreate", "-n", name, "-L", fmt.Sprintf("%db", first.size), groupName)
		first.writeTo(t, primary.Dial(volumeName))
	}
	if u.unmirrored {
		s.protect = nil
	} else if u.shape == nil || !u.shape.Frozen {
		s.awaitStreaming(t)
	}
	if limit := primary.Group(groupName).Settings.BandwidthLimit; limit > 0 && !u.unmirrored {
		s.line = line{limit, func() int64 { return s.mirrorStatus().SentBytes }}
	}
	if u.how == restarted {
		primary.Stop()
		primary.Start()
		s.awaitStreaming(t)
	}
	s.client, s.pids = primary.Dial(volumeName), append(s.pids, primary.Pid(), mirror.Pid())
	return s
}

func (s *system) mirrorStatus() report.Mirror { return s.primary.Group(groupName).Mirrors[0] }

func (s *system) awaitStreaming(t testing.TB) {
	t.Helper()
	s.protect()
	rig.Eventually(t, func() error {
		g := s.primary.Group(groupName)
		for _, m := range g.Mirrors {
			if m.State != report.Streaming || g.Quorum != nil && !m.InStep {
				return fmt.Errorf("a mirror is %s, or not in step", m.Describe())
			}
		}
		return nil
	})
}
